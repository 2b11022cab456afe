//! The scenario file of `lab cdn`.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use cdn::{Curve, Market, MarketError, Provider, Workload};
use serde::Deserialize;
use toml::Spanned;
use traces::{Bitrate, Seed};

use study::scenario::{Origin, ScenarioError, Source};

const SYNTHETIC: &str = "builtin:daily";

pub struct CdnScenario {
    pub market: Market,
    pub seed: Seed,
    pub schedulers: Vec<(String, Origin)>,
    pub warnings: Vec<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    seed: Option<u64>,
    workload: Spanned<String>,
    test_days: Option<usize>,
    cost_weight: Option<Spanned<f64>>,
    schedulers: Spanned<Vec<Spanned<String>>>,
    provider: BTreeMap<String, ProviderTable>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct ProviderTable {
    stall: Points,
    price: Points,
    variation: Option<Spanned<f64>>,
}

type Points = Spanned<Vec<(Spanned<String>, f64)>>;

struct Reader(Arc<Source>);

impl CdnScenario {
    pub fn read(source: Source, seed: Option<u64>) -> Result<CdnScenario, ScenarioError> {
        let reader = Reader(Arc::new(source));
        let file: File = toml::from_str(&reader.0.text)
            .map_err(|error| reader.at(error.span().unwrap_or_default()).error(error.message()))?;
        let seed = Seed(seed.or(file.seed).unwrap_or(1));
        let providers = file
            .provider
            .iter()
            .map(|(name, table)| reader.provider(name, table))
            .collect::<Result<_, _>>()?;
        let at_workload = reader.at(file.workload.span());
        let (workload, warnings) = reader
            .workload(file.workload.get_ref(), seed)
            .map_err(|error| at_workload.error(error))?;
        let cost_weight = reader.number(&file.cost_weight, 1.0, 1000.0)?;
        let market =
            Market::new(providers, workload, file.test_days.unwrap_or(1), cost_weight, seed)
                .map_err(|error| match error {
                    MarketError::Providers(_) => {
                        ScenarioError::general(format_args!("{}: {error}", reader.0.label))
                    }
                    _ => at_workload.error(error),
                })?;
        if file.schedulers.get_ref().is_empty() {
            let advice = r#"name at least one scheduler, as in ["wrr", "zwei"]"#;
            return Err(reader.at(file.schedulers.span()).error(advice));
        }
        let schedulers = file
            .schedulers
            .get_ref()
            .iter()
            .map(|name| (name.get_ref().clone(), reader.at(name.span())))
            .collect();
        Ok(CdnScenario { market, seed, schedulers, warnings })
    }
}

impl Reader {
    fn at(&self, span: Range<usize>) -> Origin {
        Origin::File(self.0.clone(), span)
    }

    fn provider(&self, name: &str, table: &ProviderTable) -> Result<Provider, ScenarioError> {
        let stall = self.curve(&table.stall)?;
        if stall.highest() > 1.0 {
            return Err(self
                .at(table.stall.span())
                .error("a stall ratio is a fraction; write 2 % as 0.02"));
        }
        Ok(Provider {
            name: name.to_owned(),
            stall,
            price: self.curve(&table.price)?,
            variation: self.number(&table.variation, 0.0, 2.0)?,
        })
    }

    fn curve(&self, points: &Points) -> Result<Curve, ScenarioError> {
        let read = points.get_ref().iter().map(|(load, value)| {
            Ok((
                load.get_ref()
                    .parse::<Bitrate>()
                    .map_err(|error| self.at(load.span()).error(error))?,
                *value,
            ))
        });
        Curve::new(read.collect::<Result<_, ScenarioError>>()?)
            .map_err(|error| self.at(points.span()).error(error))
    }

    fn number(
        &self,
        given: &Option<Spanned<f64>>,
        default: f64,
        most: f64,
    ) -> Result<f64, ScenarioError> {
        match given {
            None => Ok(default),
            Some(number) if (0.0..=most).contains(number.get_ref()) => Ok(*number.get_ref()),
            Some(number) => {
                Err(self.at(number.span()).error(format_args!("write a number from 0 to {most}")))
            }
        }
    }

    fn workload(
        &self,
        text: &str,
        seed: Seed,
    ) -> Result<(Workload, Vec<String>), Box<dyn std::error::Error>> {
        let Some(settings) = text.strip_prefix(SYNTHETIC) else {
            let opened = traces::open(text, &self.0.folder)?;
            return Ok((Workload::recorded(&opened.trace.capacity), opened.warnings));
        };
        let mut spec: traces::Spec = format!("daily{settings}").parse()?;
        traces::spec::choose("built-in workload", spec.name(), &[("daily", ())])?;
        let peak = spec.take("peak")?.unwrap_or(Bitrate::from_mbps(600e3));
        let days = spec.take_in("days", 3..=Workload::MAX_DAYS)?.unwrap_or(28);
        spec.finish()?;
        Ok((Workload::daily_cycle(peak, days, seed.derive("workload")), Vec::new()))
    }
}
