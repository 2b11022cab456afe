//! `kind = "program"`. Without outside programs, bash is the client and `lab serve` the server.

use std::path::Path;
use std::process::Stdio;

use serde_json::{Value, json};

use crate::bounds::measure;
use crate::kernel::as_ordinary_user;
use crate::support::{Ran, Scratch, number, wait_until};
use crate::transports::series;

const LINK: &str =
    "reruns = 0\nlink = { down = '8Mbit', up = '8Mbit', delay = '20ms', queue = 'infinite' }\n";
/// `get ADDRESS PORT` downloads 1 MB.
const GET: &str =
    r#"exec 3<>/dev/tcp/$1/$2 && printf 'GET /file HTTP/1.0\r\n\r\n' >&3 && wc -c <&3"#;
const RUN: [&str; 5] = ["run", "scenario.toml", "--json", "--out", "out"];

fn with_download() -> Scratch {
    let scratch = Scratch::new();
    scratch.write("get", GET);
    scratch.write("www/file", vec![0; 1_000_000]);
    scratch
}

fn serve(options: &str) -> String {
    format!("{} serve www {options}", crate::support::LAB)
}

/// A flow's table. TOML's strings are JSON's.
fn flow(name: &str, server: &str, client: &str, more: &str) -> String {
    let (server, client) = (json!(server), json!(client));
    format!("[flow.{name}]\nkind = 'program'\nserver = {server}\nclient = {client}\n{more}\n")
}

/// One cell for each client, of which some fail.
fn failures(scratch: &Scratch, server: &str, more: &str, clients: &[&str]) -> Vec<Value> {
    let (flow, clients) = (flow("mine", server, "", more), json!(clients));
    scratch.write("scenario.toml", format!("{LINK}{flow}[matrix]\n'flow.mine.client' = {clients}"));
    let ran = scratch.lab(&RUN);
    assert_eq!(ran.status, Some(1), "{ran:?}");
    Ran { status: Some(0), ..ran }.rows()
}

#[track_caller]
fn assert_says(row: &Value, field: &str, words: &[&str]) {
    let text = row[field].as_str().map_or_else(|| row[field].to_string(), str::to_owned);
    assert!(words.iter().all(|word| text.contains(word)), "no {words:?} in {field} of {row}");
}

fn output(row: &Value, field: &str) -> String {
    std::fs::read_to_string(row[field].as_str().unwrap_or_else(|| panic!("{row}"))).unwrap()
}

#[test]
fn a_slow_servers_download_is_measured_from_the_start_of_the_trace() {
    let scratch = with_download();
    // The server takes longer to start than the trace stays fast.
    scratch.write("steps.log", "0 8\n2.9 8\n100 0.1\n");
    let server = format!("sleep 3; {}", serve("--bind $LAB_HOST --port $LAB_PORT"));
    let scenario =
        LINK.to_owned() + &flow("mine", &server, "bash get $LAB_HOST $LAB_PORT", "cca = 'reno'");
    measure(|bounds| {
        let row = &scratch.run(&scenario, &["--set=link.down=steps.log", "--set=duration=10s"])[0];
        bounds.field(row, "down_kbps", 4100.0..7700.0).field(row, "up_kbps", 20.0..400.0);
        bounds.field(row, "one_way_p50_ms", 20.0..600.0).field(row, "loss", 0.0..1e-9);
        let bytes = number(row, "down_kbps") * number(row, "duration_s") * 125.0;
        bounds.check("the bytes, headers included", bytes, 1_030_000.0..1_045_000.0);
        bounds.check("the first second", series(row)[0]["down_kbps"].unwrap(), 4100.0..7700.0);
        assert_eq!((&row["exit_status"], &row["stopped"]), (&json!(0), &json!(false)), "{row}");
        assert!(output(row, "client_stdout").starts_with("1000") && row.get("warnings").is_none());
        assert!(output(row, "server_stderr").contains("sending with reno"));
    });
}

#[test]
fn flows_on_one_fixed_port_are_told_apart_on_their_own_routes() {
    let links = "reruns = 0\nduration = '20s'
        links.core = { between = ['origin', 'tower'], down = '100Mbit', delay = '5ms' }
        links.radio = { between = ['tower', 'phone'], down = '4Mbit', delay = '10ms' }
        links.wifi = { between = ['tower', 'phone'], down = '16Mbit', delay = '5ms', queue = 'droptail:packets=20' }
        flow.cross = { kind = 'udp', between = ['origin', 'tower'], duration = '1s' }\n";
    let on = |name, host, more: &str| {
        let (server, client) =
            (serve(&format!("--bind {host} --port 80")), format!("bash get {host} 80"));
        flow(
            name,
            &server,
            &client,
            &format!("between = ['origin', 'phone']\nvia = ['{name}']\ncca = 'reno'\n{more}"),
        )
    };
    let scenario = links.to_owned()
        + &on("radio", "$LAB_HOST", "")
        + &on("wifi", "$LAB_HOST6", "start = '1s'\ndelay = '2ms'");
    measure(|bounds| {
        let scratch = with_download();
        let rows = scratch.run(&scenario, &[]);
        bounds.field(&rows[0], "goodput_kbps", 900.0..1050.0);
        bounds.field(&rows[1], "down_kbps", 2800.0..4000.0);
        bounds.field(&rows[2], "down_kbps", 8100.0..16000.0).field(
            &rows[2],
            "one_way_p95_ms",
            12.0..30.0,
        );
        bounds.check("its first interval's end", series(&rows[2])[0]["time_s"].unwrap(), 1.5..2.1);
    });
}

#[test]
fn a_client_alone_has_its_datagrams_delay_and_loss_measured() {
    let send = "bash -c 'for n in {1..500}; do printf %0972d 0 >/dev/udp/$LAB_HOST/9; done'";
    let scenario = LINK.to_owned() + &flow("mine", "", send, "");
    measure(|bounds| {
        let options =
            ["--set=link.up=1Gbit", "--set=link.up_loss=20%", "--set=link.up_delay=150ms"];
        let row = &Scratch::new().run(&scenario, &options)[0];
        bounds.field(row, "loss", 0.14..0.26).field(row, "one_way_p95_ms", 149.0..155.0);
        assert_eq!(row["direction"], "up");
    });
}

#[test]
fn an_ordinary_user_has_any_port_and_congestion_control() {
    let available = emulator::kernel::available_ccas();
    // Linux seldom allows Cubic to every user unless it is the default.
    let cca = available.iter().find(|it| *it == "cubic").unwrap_or(&available[0]);
    let scratch = with_download();
    let lab = as_ordinary_user(&scratch, &RUN).get_program().to_str().unwrap().to_owned();
    let get = |name, host: &str, option: &str, more: &str| {
        let server = format!("{lab} serve www --port 80 --bind {host} {option}");
        flow(name, &server, &format!("bash get {host} 80"), more)
    };
    let (key, option) = (format!("cca = '{cca}'"), format!("--cca {cca}"));
    let flows = [
        get("a", "$LAB_HOST", "", &key),
        get("b", "$LAB_HOST6", "", &key),
        get("c", "$LAB_HOST", &option, ""),
    ];
    scratch.write("scenario.toml", LINK.to_owned() + &flows.concat());
    let rows = Ran::from(as_ordinary_user(&scratch, &RUN).output().unwrap()).rows();
    assert_eq!(rows.len(), 3);
    rows.iter().for_each(|row| {
        assert!(output(row, "server_stderr").contains(&format!("with {cca}")), "{row}")
    });
}

#[test]
fn metrics_reach_the_rows_the_csv_the_table_and_the_report() {
    let scratch = Scratch::new();
    let report = |score| {
        format!(
            r#"echo '{{"<b>": {{"score": {score}}}, "list": [1], "note": "x"}}' > $LAB_METRICS"#
        )
    };
    let clients = json!([report(1.25) + " # low", report(42.0) + " # high"]);
    let flow = flow("mine", r#"echo '{"served": 7}' > $LAB_METRICS"#, "", "");
    scratch.write("scenario.toml", format!("{LINK}{flow}[matrix]\n'flow.mine.client' = {clients}"));
    let rows = scratch.lab(&RUN).rows();
    assert_eq!(
        rows[0]["metrics"],
        json!({"served": 7, "<b>": {"score": 1.25}, "list": [1], "note": "x"})
    );
    assert_says(&rows[0], "warnings", &["sent no packet"]);
    let csv = scratch.read("out/results.csv");
    assert!(
        csv.contains("metrics.served,metrics.<b>.score,metrics.note") && csv.contains(",7,1.25,x"),
        "{csv}"
    );
    let table = scratch.lab(&["run", "scenario.toml", "--out", "out"]).success().stdout;
    let has = |words: [&str; 2]| table.lines().any(|line| words.iter().all(|it| line.contains(it)));
    assert!(
        has(["served", "<b>.score"]) && has(["low ", "1.25"]) && has(["high ", "42"]),
        "{table}"
    );
    let page = scratch.read("out/report.html");
    assert!(
        page.contains("<th>&lt;b&gt;.score</th>")
            && page.contains("<td>1.25</td>")
            && !page.contains("<b>")
    );
}

#[test]
fn a_program_that_fails_hangs_or_floods_fails_its_cell_alone() {
    let scratch = Scratch::new();
    let cases = [
        ("seq 100; echo oops >&2; exit 3", &["exit status: 3", "| oops", "| 100"][..]),
        ("kill -SEGV $$", &["SIGSEGV"]),
        ("no-such-program", &["not found"]),
        ("yes", &["over 16 MiB", "| y"]),
        ("while :; do printf %09999d 0; done > $LAB_METRICS", &["over 1 MiB"]),
        ("echo '{\"a\": NaN}' > $LAB_METRICS", &["bad JSON", "column 7"]),
    ];
    let clients: Vec<_> = cases.iter().map(|(client, _)| *client).chain(["true"]).collect();
    let rows = failures(&scratch, "", "", &clients);
    cases.iter().zip(&rows).for_each(|((_, words), row)| assert_says(row, "error", words));
    let statuses = [0, 1, 2, 3, 6].map(|cell| rows[cell]["exit_status"].as_i64());
    assert_eq!(statuses, [Some(3), Some(139), Some(127), None, Some(0)]);
    assert!(rows[6].get("error").is_none() && output(&rows[3], "client_stdout").len() <= 16 << 20);
    assert_eq!(output(&rows[0], "client_stdout").lines().count(), 100);
    let hung = failures(&Scratch::new(), "", "timeout = '2s'", &["echo waiting; sleep 600"]);
    assert_says(&hung[0], "error", &["still running after 2s", "| waiting"]);
}

#[test]
fn a_server_that_fails_or_does_not_listen_is_named() {
    let local = serve("--port $LAB_PORT");
    let download = "bash get $LAB_HOST $LAB_PORT";
    for (server, wait, client, words) in [
        (
            "echo no key >&2; exit 4",
            "60s",
            "true",
            &["the server", "exit status: 4", "| no key"][..],
        ),
        ("sleep 0.2; exit 5", "0s", "sleep 600", &["the server", "exit status: 5"]),
        ("sleep 600", "200ms", download, &["the client", "was not listening after 200ms"]),
        (&local, "3s", download, &["the client", "its own loopback"]),
    ] {
        let rows =
            failures(&with_download(), server, &format!("server_wait = '{wait}'"), &[client]);
        assert_says(&rows[0], "error", words);
    }
}

#[test]
fn programs_that_are_stopped_have_time_to_write_their_figures() {
    let scratch = Scratch::new();
    scratch.write(
        "polite",
        r#"trap 'sleep 0.2; echo "{\"$1\": 1}" > $LAB_METRICS; exit' TERM; sleep 600 & wait"#,
    );
    // The shell that the lab starts ends at once, and the server is a daemon.
    let polite =
        flow("polite", "setsid sh polite server &", "sh polite client; true", "server_wait = '0s'");
    let deaf =
        flow("deaf", "", "trap '' TERM; echo { > $LAB_METRICS; sleep 600", "duration = '1s'");
    measure(|bounds| {
        let rows = scratch.run(&format!("duration = '2s'\n{LINK}{polite}{deaf}"), &[]);
        assert_eq!(rows[0]["metrics"], json!({"server": 1, "client": 1}));
        assert_says(&rows[1], "warnings", &["was killed", "bad JSON"]);
        assert!(rows.iter().all(|row| row["stopped"] == true && row["exit_status"].is_null()));
        bounds.field(&rows[0], "duration_s", 1.8..2.2).field(&rows[1], "duration_s", 0.8..1.2);
    });
}

#[test]
fn a_warm_up_is_left_out_of_the_figures_but_not_of_the_series() {
    let send = "bash -c 'printf %0972d 0 >/dev/udp/$LAB_HOST/9'";
    let flows =
        flow("long", "", &format!("{send}; sleep 3; {send}; sleep 0.5"), "direction = 'up'")
            + &flow("short", "", "true", "");
    let scratch = Scratch::new();
    let rows =
        scratch.run(&format!("warmup = '2s'\nseries_interval = '500ms'\n{LINK}{flows}"), &[]);
    let bytes = number(&rows[0], "up_kbps") * number(&rows[0], "duration_s") * 125.0;
    assert_eq!(bytes.round(), 1000.0, "{}", rows[0]);
    let busy = series(&rows[0]).into_iter().filter(|it| it["up_one_way_ms"].is_some());
    assert_eq!(busy.count(), 2);
    assert!(rows[1]["down_kbps"].is_null() && rows[1]["exit_status"] == 0, "{}", rows[1]);
}

#[test]
fn nothing_outlives_the_cell_even_if_the_lab_is_killed() {
    for is_killed in [false, true] {
        let scratch = Scratch::new();
        scratch.write("daemon", "trap '' TERM; sleep 600 & echo $! > $1.new; mv $1.new $1; wait");
        let client = "(setsid sh daemon client &); until [ -e done ]; do sleep 0.1; done";
        let flow = flow("mine", "setsid sh daemon server &", client, "server_wait = '100ms'");
        scratch.write("scenario.toml", LINK.to_owned() + &flow);
        let mut lab =
            scratch.command(&RUN).stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
        let daemons = ["server", "client"].map(|end| {
            wait_until("a daemon", || scratch.path(end).exists());
            Path::new("/proc").join(scratch.read(end).trim())
        });
        assert!(daemons.iter().all(|it| it.exists()));
        if is_killed {
            lab.kill().unwrap();
            wait_until("the daemons to end", || daemons.iter().all(|it| !it.exists()));
        }
        scratch.write("done", "");
        assert_eq!(lab.wait().unwrap().success(), !is_killed);
        assert!(daemons.iter().all(|it| !it.exists()));
    }
}

#[test]
fn mistakes_and_other_engines_are_refused_before_anything_runs() {
    let scratch = Scratch::new();
    scratch.write("scenario.toml", LINK.to_owned() + &flow("mine", "", "touch ran", ""));
    for (option, words) in [
        ("--engine=virtual", &["scenario.toml:4", "virtual engine cannot run the programs"][..]),
        ("--engine=sim", &["use the engine kernel"]),
        ("--set=flow.mine.client=", &["needs a client"]),
        ("--set=flow.mine.client=[a, b]", &["one text", "matrix"]),
        ("--set=flow.mine.cca=cubik", &["cubik"]),
    ] {
        scratch.lab(&["run", "scenario.toml", option]).refused(words);
    }
    scratch.lab(&["fidelity", "scenario.toml"]).refused(&["cannot run the programs"]);
    assert!(!scratch.path("ran").exists());
}

#[test]
#[ignore = "needs iperf3"]
fn the_labs_rate_is_within_two_percent_of_iperf3s() {
    // A full TCP segment with timestamps, and a datagram, with and without their headers.
    for (options, headers) in [("-R", 1500.0 / 1448.0), ("-u -b 6M -l 1200", 1228.0 / 1200.0)] {
        let client = format!("iperf3 -c $LAB_HOST -t 15 -J {options} > $LAB_METRICS");
        let scenario = LINK.to_owned() + &flow("mine", "iperf3 -s -1", &client, "cca = 'reno'");
        measure(|bounds| {
            let options = ["--set=link.queue=droptail:packets=30", "--set=link.delay=10ms"];
            let row = &Scratch::new().run(&scenario, &options)[0];
            let own =
                number(&row["metrics"]["end"]["sum_received"], "bits_per_second") / 1e3 * headers;
            bounds.field(row, "throughput_kbps", 0.98 * own..1.02 * own).check(
                "iperf3's",
                own,
                5900.0..8050.0,
            );
        });
    }
}

#[test]
#[ignore = "needs iperf3"]
fn the_iperf3_scenario_plots_throughput_against_delay() {
    measure(|bounds| {
        let scratch = Scratch::new();
        let options =
            ["--set=link.down=25Mbit", "--set=repeats=1", "--reruns=0", "--json", "--out=out"];
        let rows = scratch.lab(&[&["run", "iperf3"], &options[..]].concat()).rows();
        let plot = scratch.read("out/plots/program-throughput-delay.svg");
        for row in rows.iter().filter(|row| row.get("skipped").is_none()) {
            let cca = row["cca"].as_str().unwrap();
            // Only BBR leaves the queue of 240 ms mostly empty.
            let delay = if cca == "bbr" { 20.0..130.0 } else { 140.0..265.0 };
            bounds.field(row, "down_kbps", 21000.0..25000.0).field(row, "one_way_p50_ms", delay);
            bounds.check("its own rate", number(&row["metrics"], "goodput_kbps"), 20500.0..24200.0);
            assert!(plot.contains(cca));
        }
        assert!(plot.contains("reno"));
    });
}

#[test]
#[ignore = "needs aioquic"]
fn aioquic_shares_a_link_with_the_built_in_cubic() {
    let example = concat!(env!("CARGO_MANIFEST_DIR"), "/examples/aioquic.toml");
    measure(|bounds| {
        let options = ["run", example, "--set=duration=15s", "--reruns=0", "--json"];
        let rows = Scratch::new().lab(&options).rows();
        assert_eq!(rows.len(), 4);
        for [quic, tcp] in rows.as_chunks().0 {
            let (rate, own) = (number(quic, "down_kbps"), number(&quic["metrics"], "goodput_kbps"));
            bounds.field(quic, "down_kbps", 1000.0..9000.0).check(
                "its own rate",
                own / rate,
                0.85..1.2,
            );
            bounds.check("both together", rate + number(tcp, "goodput_kbps"), 8500.0..10000.0);
        }
    });
}
