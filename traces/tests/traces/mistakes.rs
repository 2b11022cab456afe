//! Files that must not be read, and what their user is told.

use super::formats::{NAMED, OPENNETLAB, SABRE, TWO_COLUMN};
use super::*;

#[test]
fn bad_traces_are_refused_at_their_line() {
    for (content, words) in [
        ("", ["line 1", "empty"]),
        ("# nothing\n\ntime rate\n", ["line 1", "empty"]),
        ("[]", ["line 1", "empty"]),
        ("0 5\n", ["line 1", "one row"]),
        ("0 0\n1 0\n2 0\n", ["line 1 to line 3", "zero throughout"]),
        ("0 1\n\n1 -2\n", ["line 3", "negative"]),
        ("0 1\n2 1\n1 1\n", ["line 3", "backwards"]),
        ("0 1\n1 1e999\n2 1\n", ["line 2", "1e999"]),
        ("0 1\n1 1\n2 fast\n", ["line 3", "\"fast\""]),
        ("0 fast\n1 1\n2 1\n", ["line 1", "\"fast\""]),
        ("O 1\n1 1\n2 1\n", ["line 1", "\"O\""]),
        ("t,rate\n#DIV/0!,1\n1,1\n2,1\n", ["line 2", "#DIV/0!"]),
        ("0 1\n1 1e-320\n", ["line 1 to line 2", "zero throughout"]),
        ("0 9kbps\n-.", ["line 2", "row of numbers"]),
        ("0 1\n1 1\noops\n3 1\n", ["line 3", "oops"]),
        ("0 1\n1 1\n2\n", ["line 3", "1 values"]),
        ("0,1\n1,1\n2,1,5\n3,1\n4,1\n5,1\n", ["line 3", "3 values"]),
        ("0 1\n1 1\n2 1\n3 2000000\n", ["line 4", "1 Tbit/s"]),
        ("0 1\n1 1\n2 1\n3 1\n1e9 1\n", ["line 5", "a year"]),
        ("5\n7\n6\n", ["line 3", "backwards"]),
        ("5\n-7\n", ["line 2", "negative"]),
        ("0\n0\n", ["line 1 to line 2", "no time"]),
        ("1\n99999999999\n", ["line 2", "49 days"]),
        (&SABRE.replace(": 0,", ": -1,"), ["line 2", "negative"]),
        (&SABRE.replace("2000", "0"), ["line 1 to line 2", "zero throughout"]),
        (&SABRE[..100], ["line 2", "damaged"]),
        (&OPENNETLAB.replace("0.2", "20"), ["line 3", "loss"]),
    ] {
        assert_refused(open(content, ""), &words);
    }
}

#[test]
fn a_doubtful_unit_asks_for_the_option_that_settles_it() {
    for (content, option, settled) in [
        ("0 500\n1000 800\n", "time-unit=ms,rate-unit=kbit", (1.0, 0.8)),
        ("0 5000\n1 8000\n", "rate-unit=kbit", (1.0, 8.0)),
        ("time_ms,rate\n0,500\n1000,800\n", "rate-unit=Mbit", (1.0, 800.0)),
        ("0\t1,250\n1\t1,250\n", "decimal=comma", (1.0, 1.25)),
        ("2.5\n", "step=1s,rate-unit=Mbit", (1.0, 2.5)),
    ] {
        assert_refused(open(content, ""), &[option]);
        assert_eq!(steps(content, option), [settled]);
    }
    let millis_and_mbit: String = (0..20).map(|row| format!("{} 5\n", row * 500)).collect();
    assert_refused(open(millis_and_mbit, ""), &["time-unit"]);
    assert_refused(open("[1, 2]", ""), &["rate-unit=kbit,step=1s"]);
    assert_refused(open(NAMED, ""), &["phone, t, down", "time=COLUMN,rate=COLUMN"]);
}

#[test]
fn no_option_is_ignored() {
    assert_refused(open(TWO_COLUMN, "scal=2"), &["did you mean \"scale\""]);
    assert_refused(open(NAMED, "time=t,rate=dwn"), &["did you mean \"down\""]);
    assert_refused(open(SABRE, "rate-unit=Mbit"), &["rate-unit", "sabre"]);
    assert_refused(open(TWO_COLUMN, "direction=up"), &["direction"]);
    assert_refused(open(TWO_COLUMN, "rtt-unit=ms"), &["rtt-unit"]);
    assert_refused(open(TWO_COLUMN, "scale=2,mean=1Mbit"), &["keep scale or mean"]);
    assert_refused(open(OPENNETLAB, "direction=down"), &["downlink", "empty"]);
}

#[test]
fn a_file_over_the_limit_is_refused_unread() {
    let file = tempfile::NamedTempFile::new().unwrap();
    file.as_file().set_len(traces::text::MAX_FILE_SIZE.bytes() + 1).unwrap();
    assert_refused(
        traces::open(file.path().to_str().unwrap(), Path::new("")),
        &["limit of 500 MB"],
    );
}
