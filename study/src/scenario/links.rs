//! A cell's links, and the routes of its flows across them.

use std::collections::HashSet;
use std::path::{Path, PathBuf};
use std::time::Duration;

use base::spec::UnknownName;
use base::{Seed, Time};
use emulator::link::{Direction, LinkConfig, LinkSettings, PathConfig, SettingError};
use emulator::network::{Hop, LinkId, Route, RouteError, Topology};
use traces::{Purpose, Trace};

use super::inputs::{InputError, Inputs};
use super::{Flow, Key, Origin, ScenarioError, Setting};
use crate::control::Changes;

/// The name of `[link]`, and its hosts.
const PLAIN_LINK: &str = "link";
const PLAIN_HOSTS: [&str; 2] = ["server", "client"];

/// The tables of a scenario's links in the order they were written; `None` is `[link]`.
pub fn tables<'a>(
    settings: impl Iterator<Item = &'a Setting>,
) -> Result<Vec<Option<String>>, ScenarioError> {
    let mut firsts: Vec<(&Option<String>, &Setting, bool)> = Vec::new();
    for setting in settings {
        let Key::Link { name, key } = &setting.key else { continue };
        let position = firsts.iter().position(|(known, ..)| *known == name).unwrap_or_else(|| {
            firsts.push((name, setting, false));
            firsts.len() - 1
        });
        let in_file = matches!(setting.origin, Origin::File(..));
        firsts[position].2 |= key == "between" || (name.is_none() && in_file);
    }
    let named: Vec<&String> =
        firsts.iter().filter(|it| it.2).filter_map(|(name, ..)| name.as_ref()).collect();
    for (name, first, _) in firsts.iter().filter(|(.., is_defined)| !is_defined) {
        return Err(match (name, &first.origin) {
            (None, _) if named.is_empty() => continue,
            (None, origin) => origin.error(format_args!(
                "this scenario has no [link]; name one of its links, as in links.{}.{}",
                named[0],
                first.key.leaf()
            )),
            (Some(name), origin @ Origin::Option(_)) if !named.is_empty() => {
                origin.error(UnknownName::new("link", name, &named))
            }
            (Some(name), origin) => origin.error(format_args!(
                "the link {name:?} joins no hosts; give it between = [\"origin\", \"phone\"], with your own names"
            )),
        });
    }
    let tables: Vec<_> = firsts.into_iter().map(|(name, ..)| name.clone()).collect();
    Ok(if tables.is_empty() { vec![None] } else { tables })
}

/// The links of one cell while they are put together.
pub struct Links<'a> {
    inputs: &'a Inputs,
    seed: Seed,
    tables: Vec<(LinkId, Table<'a>)>,
    pub topology: Topology,
    /// By link, once they have been read.
    pub changes: Vec<Changes>,
    pub warnings: Vec<String>,
    /// The trace files that were read, each with its name in the scenario.
    pub trace_files: Vec<(String, PathBuf)>,
}

#[derive(Clone)]
struct Table<'a> {
    name: &'a Option<String>,
    hosts: [String; 2],
    settings: Vec<&'a Setting>,
    link: LinkSettings,
}

impl<'a> Links<'a> {
    /// The links with no queues yet, since a queue's size may depend on the flows that cross it.
    pub fn read(
        tables: &'a [Option<String>],
        settings: &[&'a Setting],
        inputs: &'a Inputs,
        seed: Seed,
    ) -> Result<Links<'a>, ScenarioError> {
        let mut links = Links {
            inputs,
            seed,
            tables: Vec::new(),
            topology: Topology::new(),
            changes: Vec::new(),
            warnings: Vec::new(),
            trace_files: Vec::new(),
        };
        for name in tables {
            let table = Table::read(name, settings)?;
            let config = table
                .link
                .build_without_queues(|source, purpose| links.open(&table, source, purpose));
            let config = config.map_err(|error| table.blame(error))?;
            // A link's randomness does not change when other links are added.
            let seed = name.as_ref().map_or(seed, |name| seed.derive("link").derive(name));
            let hosts = table.hosts.each_ref().map(String::as_str);
            let added = links.topology.add_link(table.name(), hosts, config, seed);
            links.tables.push((added.map_err(|error| table.error("between", error))?, table));
        }
        Ok(links)
    }

    /// One route, or every route of a flow that uses several at once.
    pub fn routes(&self, flow: &Flow) -> Result<Vec<Route>, ScenarioError> {
        let has_host = |host| self.tables.iter().any(|(_, it)| it.hosts.iter().any(|h| h == host));
        let first = &self.tables[0].1.hosts;
        let [server, client] = match &flow.between {
            Some(between) => between.hosts()?,
            None if self.tables.iter().all(|(_, table)| table.hosts == *first) => first.clone(),
            None if PLAIN_HOSTS.into_iter().all(has_host) => PLAIN_HOSTS.map(str::to_owned),
            None => {
                return Err(flow.origin.error(format_args!(
                    "the flow {:?} needs its hosts, the serving end first, as in between = {first:?}",
                    flow.name
                )));
            }
        };
        let via = flow.via.as_ref().map(Setting::names).unwrap_or_default();
        let via: Vec<&str> = via.iter().map(String::as_str).collect();
        let find = |via: &[&str]| match flow.traffic.carriage().is_some_and(|it| it.is_multipath) {
            true => self.topology.routes(&server, &client, via),
            false => self.topology.route(&server, &client, via).map(|route| vec![route]),
        };
        find(&via).map_err(|error| {
            let hosts_are_joined = self
                .topology
                .route(&server, &client, &via[..0])
                .map_or_else(|error| matches!(error, RouteError::Ambiguous { .. }), |_| true);
            let at_fault = flow.via.as_ref().filter(|_| hosts_are_joined).or(flow.between.as_ref());
            let origin = at_fault.map_or(&flow.origin, |setting| &setting.origin);
            origin.error(format_args!("the flow {:?}: {error}", flow.name))
        })
    }

    /// Adds the queues, each for the mean round trip of its flows, and what flows have of their own.
    pub fn fit_to(&mut self, flows: &[Flow]) -> Result<(), ScenarioError> {
        for (id, table) in self.tables.clone() {
            let crosses = |route: &&Route| route.hops().iter().any(|hop| hop.link == id);
            let rtts: Vec<Duration> = flows
                .iter()
                .flat_map(|flow| flow.routes.iter().filter(crosses).map(move |it| (flow, it)))
                .map(|(flow, route)| self.rtt(flow, route))
                .collect();
            if rtts.is_empty() {
                self.warnings.push(format!("no flow crosses the link {:?}", table.name()));
            }
            let rtt = rtts.iter().sum::<Duration>() / rtts.len().max(1) as u32;
            let rtt = if rtts.is_empty() { self.config(id).mean_rtt() } else { rtt };
            let built =
                table.link.build_for_rtt(rtt, |source, purpose| self.open(&table, source, purpose));
            let (config, warnings) = built.map_err(|error| table.blame(error))?;
            *self.topology.config_mut(id) = config;
            let prefix = table.name.as_ref().map(|name| format!("links.{name}: "));
            let prefix = prefix.unwrap_or_default();
            self.warnings.extend(warnings.iter().map(|warning| format!("{prefix}{warning}")));
        }
        for flow in flows.iter().filter(|flow| !flow.delay.is_zero()) {
            // Each route crosses exactly one of the links that end at the client.
            let lasts = flow.routes.iter().filter_map(|route| Some(route.hops().last()?.link));
            for link in lasts.collect::<HashSet<_>>() {
                self.topology.config_mut(link).delay_flow(flow.id, flow.delay);
            }
        }
        for flow in flows {
            self.check_mtu(flow)?;
            for (direction, loss, _) in &flow.losses {
                let stream = self.seed.derive("flow").derive(&flow.name);
                for hop in last_hops(flow, *direction) {
                    let link = self.topology.config_mut(hop.link).link_mut(hop.direction);
                    link.add_flow_loss(flow.id, loss.clone(), stream);
                }
            }
        }
        Ok(())
    }

    fn check_mtu(&self, flow: &Flow) -> Result<(), ScenarioError> {
        let (needed, hops) = (flow.traffic.least_mtu(), flow.hops());
        let is_tight = |id: &LinkId| {
            hops.iter().any(|hop| hop.link == *id)
                && u64::from(self.config(*id).down.mtu()) < needed
        };
        let Some((_, table)) = self.tables.iter().find(|(id, _)| is_tight(id)) else {
            return Ok(());
        };
        let cure =
            if flow.traffic.carriage().is_some() { "use TCP" } else { "lower its packet_size" };
        let name = &flow.name;
        Err(table.error(
            "mtu",
            format_args!(
                "the flow {name:?} sends packets of {needed} bytes; raise the MTU, or {cure}"
            ),
        ))
    }

    /// Each link's `changes`, which are checked against the link as it begins.
    pub fn read_changes(&mut self) -> Result<(), ScenarioError> {
        for (id, table) in &self.tables {
            let Some(setting) = table.find("changes") else {
                self.changes.push(Changes::default());
                continue;
            };
            let (source, folder) = (setting.text(), setting.origin.folder());
            let open = |source: &str, purpose, folder: &Path| {
                let opened = self.inputs.trace(purpose, source, folder, self.seed)?;
                self.warnings.extend_from_slice(&opened.warnings);
                self.trace_files.extend(opened.file.clone().map(|file| (source.to_owned(), file)));
                Ok::<_, InputError>(opened.trace.clone())
            };
            let changes = Changes::open(&source, folder, &self.topology.link(*id).config, open);
            let changes = changes.map_err(|error| setting.error(error))?;
            if let Some(file) = changes.file().map(Path::to_owned) {
                let unchanged = self.inputs.fingerprints.check(std::slice::from_ref(&file));
                unchanged.map_err(|error| setting.error(error))?;
                self.trace_files.push((source, file));
            }
            self.changes.push(changes);
        }
        Ok(())
    }

    /// From when no route of `flow` delivers any more, if that comes, and the error that says so.
    /// The time is `None` where chance decides it.
    pub fn death_of(&self, flow: &Flow) -> Option<(Option<Time>, ScenarioError)> {
        let when = |(from, _): &(Option<Time>, ScenarioError)| from.unwrap_or(Time::MAX);
        let directions = Direction::BOTH.into_iter().filter(|direction| {
            flow.traffic.needs_feedback() || *direction == flow.traffic.direction()
        });
        let losses = flow.losses.iter().filter(|it| directions.clone().any(|used| used == it.0));
        let own_deaths = losses.filter_map(|(_, loss, origin)| {
            let dead = LinkConfig { loss: loss.clone(), ..LinkConfig::default() }.dead()?;
            Some((dead.from, origin.error(format_args!("the flow {:?} {dead}", flow.name))))
        });
        let own_death = own_deaths.min_by_key(when);
        let first_death = |route: &Route| {
            let hops = directions.clone().flat_map(|direction| route.hops_towards(direction));
            hops.filter_map(|hop| self.death_of_hop(hop)).chain(own_death.clone()).min_by_key(when)
        };
        let deaths: Option<Vec<_>> = flow.routes.iter().map(first_death).collect();
        deaths?.into_iter().max_by_key(when)
    }

    fn death_of_hop(&self, hop: Hop) -> Option<(Option<Time>, ScenarioError)> {
        let (_, table) = self.tables.iter().find(|(id, _)| *id == hop.link)?;
        let direction = hop.direction.name();
        let changes = &self.changes[hop.link.index()];
        if !changes.is_empty() {
            let from = changes.dead_from(hop.direction)?;
            let reason = format!(
                "they leave the {direction}link delivering nothing after {from}; add a change that ends this"
            );
            return Some((Some(from), table.error("changes", reason)));
        }
        let dead = self.topology.config(hop).dead()?;
        let key = dead.setting.map_or(direction.to_owned(), |key| {
            let own = format!("{direction}_{key}");
            if table.find(&own).is_some() { own } else { key.to_owned() }
        });
        Some((dead.from, table.error(&key, format_args!("the {direction}link {dead}"))))
    }

    fn config(&self, link: LinkId) -> &PathConfig {
        &self.topology.link(link).config
    }

    fn rtt(&self, flow: &Flow, route: &Route) -> Duration {
        let links = route.hops().iter().map(|hop| self.config(hop.link).flow_rtt(flow.id));
        links.sum::<Duration>() + 2 * flow.delay
    }

    fn open(&mut self, table: &Table, source: &str, purpose: Purpose) -> Result<Trace, InputError> {
        let written = |prefix: &str| {
            let is_it = |text: String| {
                text.trim().strip_prefix(prefix).map(str::trim) == Some(source.trim())
            };
            table.settings.iter().find(|it| is_it(it.text())).map(|it| it.origin.folder())
        };
        let open = |folder: &Path| self.inputs.trace(purpose, source, folder, self.seed);
        let opened = match (written(""), written("trace:")) {
            // A recorded delay or loss is also looked for from the current folder.
            (None, Some(folder)) => {
                open(folder).or_else(|error| open(Path::new("")).or(Err(error)))?
            }
            (folder, _) => open(folder.unwrap_or(Path::new("")))?,
        };
        self.warnings.extend_from_slice(&opened.warnings);
        self.trace_files.extend(opened.file.clone().map(|file| (source.to_owned(), file)));
        Ok(opened.trace.clone())
    }
}

/// Where a flow's packets cross, in `direction`, the links that end at its client.
fn last_hops(flow: &Flow, direction: Direction) -> HashSet<Hop> {
    let lasts = flow.routes.iter().filter_map(|route| route.hops().last().copied());
    lasts.map(|hop| if direction == Direction::Down { hop } else { hop.reversed() }).collect()
}

impl<'a> Table<'a> {
    fn read(name: &'a Option<String>, all: &[&'a Setting]) -> Result<Table<'a>, ScenarioError> {
        let is_own = |it: &&Setting| matches!(&it.key, Key::Link { name: own, .. } if own == name);
        let settings: Vec<_> = all.iter().copied().filter(is_own).collect();
        let (mut hosts, mut link) = (PLAIN_HOSTS.map(str::to_owned), LinkSettings::default());
        for setting in &settings {
            match setting.key.leaf() {
                "between" => hosts = setting.hosts()?,
                "changes" => {}
                key => link
                    .set(key, &setting.text())
                    .map_err(|error| setting.origin.error(error.reason))?,
            }
        }
        Ok(Table { name, hosts, settings, link })
    }

    fn name(&self) -> &str {
        self.name.as_deref().unwrap_or(PLAIN_LINK)
    }

    fn find(&self, key: &str) -> Option<&Setting> {
        self.settings.iter().copied().find(|setting| setting.key.leaf() == key)
    }

    fn blame(&self, error: SettingError) -> ScenarioError {
        self.error(&error.key, error.reason)
    }

    fn error(&self, key: &str, reason: impl std::fmt::Display) -> ScenarioError {
        match self.find(key) {
            Some(setting) => setting.error(reason),
            None => {
                let key = Key::Link { name: self.name.clone(), key: key.to_owned() };
                ScenarioError::general(format_args!("{key}: {reason}"))
            }
        }
    }
}
