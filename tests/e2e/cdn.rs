//! `lab cdn`.

use crate::support::{Scratch, number};

/// Both providers are equally good, so the best policy is to use only the cheap one.
const SCENARIO: &str = r#"workload = "load.csv"
schedulers = ["wrr", "e2", "lts:steps=30000", "zwei:steps=30000"]
[provider.cheap]
stall = [["0", 0.01]]
price = [["0", 1]]
[provider.dear]
stall = [["0", 0.01]]
price = [["0", 3]]
"#;

/// Three days at 8 Gbit/s, which is 86,400 GB a day.
fn scratch(scenario: &str) -> Scratch {
    let scratch = Scratch::new();
    let rows: String = (0..=72).map(|hour| format!("{},8\n", hour * 3600)).collect();
    scratch.write("load.csv", format!("time (s),rate (Gbit/s)\n{rows}"));
    scratch.write("cdn.toml", scenario);
    scratch
}

#[test]
fn every_scheduler_finds_the_known_best_policy_on_a_users_workload() {
    let rows = scratch(SCENARIO).lab(&["cdn", "cdn.toml", "--json"]).rows();
    assert_eq!(rows.len(), 4);
    for row in &rows {
        assert!((number(row, "stall_ratio") - 0.01).abs() < 1e-9, "{row}");
        assert!((0.999..1.1).contains(&(number(row, "cost") / 86_400.0)), "{row}");
    }
}

#[test]
fn the_best_of_many_providers_is_found_wherever_it_is_listed() {
    let dear =
        |index| format!("[provider.a{index}]\nstall = [[\"0\", 0.01]]\nprice = [[\"0\", 3]]\n");
    let scenario =
        SCENARIO.replace("steps=30000", "steps=100000") + &(0..5).map(dear).collect::<String>();
    let rows = scratch(&scenario).lab(&["cdn", "cdn.toml", "--json"]).rows();
    assert_eq!(rows.len(), 4);
    for row in &rows {
        assert_eq!(row["shares"].as_object().unwrap().len(), 7);
        assert!(number(&row["shares"], "cheap") > 0.9, "{row}");
    }
}

#[test]
fn a_mistake_is_shown_at_its_line() {
    for (right, wrong, line, advice) in [
        ("\"e2\"", "\"zwie\"", 2, "\"zwei\""),
        ("zwei:steps=30000", "zwei:rule=stall/cots", 2, "\"cost\""),
        ("[[\"0\", 3]]", "[[\"1Gbit\", 3]]", 8, "first point"),
        ("price = [[\"0\", 1]]", "prize = 1", 5, "price"),
        (r#""wrr", "e2", "lts:steps=30000", "zwei:steps=30000""#, "", 2, "at least one"),
        ("schedulers =", "test_days = 2\nschedulers =", 1, "two more"),
    ] {
        let ran = scratch(&SCENARIO.replace(right, wrong)).lab(&["cdn", "cdn.toml"]);
        ran.refused(&[&format!("cdn.toml:{line}:"), advice]);
    }
}
