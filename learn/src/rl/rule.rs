//! Requirements in order of importance, such as "stall first, then bitrate".

use std::cmp::Ordering;

use base::spec::{UnknownName, choose};

/// Something measured over a whole episode.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Metric {
    pub name: &'static str,
    pub better: Better,
    /// A difference up to this is a tie, unless the rule says otherwise.
    pub tolerance: f64,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Better {
    Lower,
    Higher,
}

/// Says which of two outcomes is closer to what the user wants.
///
/// It is written `stall/bitrate`: a later requirement counts only if the earlier ones tie.
/// `rtt+loss` are of equal rank and vote, and `stall@0.5` sets a tolerance.
#[derive(Debug, Clone, PartialEq)]
pub struct Rule {
    /// Each requirement is a metric and its place among the outcome's.
    ranks: Vec<Vec<(usize, Metric)>>,
}

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum RuleError {
    #[error(transparent)]
    Unknown(#[from] UnknownName),
    #[error("{0:?} is not a tolerance; write a number of zero or more, as in stall@0.5")]
    Tolerance(String),
}

impl Rule {
    /// `metrics` describes the values of an outcome, in their order.
    pub fn parse(text: &str, metrics: &[Metric]) -> Result<Rule, RuleError> {
        let places: Vec<_> = metrics.iter().map(|metric| metric.name).zip(0..).collect();
        let requirement = |text: &str| {
            let (name, tolerance) =
                text.split_once('@').map_or((text, None), |(a, b)| (a, Some(b)));
            let place: usize = *choose("metric", name, &places)?;
            let mut metric = metrics[place];
            if let Some(text) = tolerance {
                let number = text.trim().parse().ok().filter(|number| *number >= 0.0);
                metric.tolerance = number.ok_or_else(|| RuleError::Tolerance(text.to_owned()))?;
            }
            Ok((place, metric))
        };
        let ranks = text.split('/').map(|rank| rank.split('+').map(requirement).collect());
        Ok(Rule { ranks: ranks.collect::<Result<_, RuleError>>()? })
    }

    /// `Greater` if `ours` wins.
    pub fn compare(&self, ours: &[f64], theirs: &[f64]) -> Ordering {
        let vote = |&(place, metric): &(usize, Metric)| {
            let lead = ours[place] - theirs[place];
            let lead = if metric.better == Better::Higher { lead } else { -lead };
            i32::from(lead > metric.tolerance) - i32::from(lead < -metric.tolerance)
        };
        let mut verdicts = self.ranks.iter().map(|rank| rank.iter().map(vote).sum::<i32>().cmp(&0));
        verdicts.find(|verdict| verdict.is_ne()).unwrap_or(Ordering::Equal)
    }

    /// The mean result against `rivals`, where a win is 1, a draw 0 and a loss -1.
    pub fn win_rate<'a>(&self, ours: &[f64], rivals: impl Iterator<Item = &'a [f64]>) -> f64 {
        let results = rivals.map(|theirs| f64::from(self.compare(ours, theirs) as i8));
        let (sum, count) = results.fold((0.0, 0.0), |(sum, count), won| (sum + won, count + 1.0));
        sum / f64::max(count, 1.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const METRICS: [Metric; 3] = [
        Metric { name: "rtt", better: Better::Lower, tolerance: 1.0 },
        Metric { name: "loss", better: Better::Lower, tolerance: 0.0 },
        Metric { name: "bitrate", better: Better::Higher, tolerance: 10.0 },
    ];

    fn compare(rule: &str, ours: [f64; 3]) -> Ordering {
        Rule::parse(rule, &METRICS).unwrap().compare(&ours, &[50.0, 0.1, 1000.0])
    }

    #[test]
    fn a_later_requirement_only_breaks_ties() {
        assert!(compare("rtt/bitrate", [52.0, 0.1, 9000.0]).is_lt());
        assert!(compare("rtt/bitrate", [50.5, 0.1, 1020.0]).is_gt());
        assert!(compare("rtt/bitrate", [50.5, 0.0, 1005.0]).is_eq());
        assert!(compare("rtt@5/bitrate", [52.0, 0.1, 9000.0]).is_gt());
    }

    #[test]
    fn requirements_of_one_rank_vote() {
        assert!(compare("rtt+loss/bitrate", [50.0, 0.0, 0.0]).is_gt());
        assert!(compare("rtt+loss/bitrate", [99.0, 0.0, 0.0]).is_lt());
    }

    #[test]
    fn mistakes_are_named() {
        let error = |text| Rule::parse(text, &METRICS).unwrap_err().to_string();
        assert!(error("rtt/bitrat").contains("did you mean \"bitrate\""));
        assert!(error("rtt@-1").contains("not a tolerance"));
    }
}
