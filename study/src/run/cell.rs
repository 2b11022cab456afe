//! Running one cell, on any engine.

use std::num::NonZeroU16;

use emulator::host::Stop;
use emulator::link::Direction;

use super::packets;
use super::result::{CellResult, FlowResult};
use crate::control::Endpoint;
use crate::kinds::Context;
use crate::protocol::Notebook;
use crate::scenario::{Cell, Engine};
use crate::{Agents, Sink};

/// Why a cell failed. A study records it as text, and its other cells go on.
pub type CellError = Box<dyn std::error::Error + Send + Sync>;

#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct CellOptions<'a> {
    pub engine: Engine,
    pub agents: &'a Agents,
    /// Once this is set, the cell returns what it has.
    pub stop: Stop,
    /// On `kernel`, spins before each departure: better timing for more CPU.
    pub precise: bool,
    pub pcap: PcapOptions,
    /// On `kernel`, lets `lab ctl` change the cell.
    pub endpoint: Option<&'a Endpoint>,
    pub(crate) notebook: Notebook,
}

/// How packets are captured, if they are. The default is whole, at the client's end.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct PcapOptions {
    /// The end of each link at which they are captured sends in this direction.
    pub sends: Direction,
    /// The most bytes that are kept of each.
    pub snap_length: Option<NonZeroU16>,
}

impl Default for PcapOptions {
    fn default() -> PcapOptions {
        PcapOptions { sends: Direction::Up, snap_length: None }
    }
}

impl<'a> CellOptions<'a> {
    pub fn new(engine: Engine, agents: &'a Agents) -> CellOptions<'a> {
        let (stop, pcap, notebook) = Default::default();
        CellOptions { engine, agents, stop, precise: false, pcap, endpoint: None, notebook }
    }
}

/// Plays `cell` on this thread. For `kernel`, the process must have been through
/// [`emulator::kernel::prepare`].
pub fn run_cell(
    cell: &Cell,
    options: &CellOptions,
    sink: &dyn Sink,
) -> Result<CellResult, CellError> {
    cell.check_engine(options.engine)?;
    cell.check_ccas(options.engine)?;
    let options = &CellOptions { notebook: Notebook::default(), ..options.clone() };
    let mut result = match options.engine {
        Engine::Kernel | Engine::Virtual => packets::play(cell, options, sink)?,
        Engine::Sim | Engine::Fluid => {
            model(Context { cell, flow: &cell.flows[0], options, sink })?
        }
    };
    for (played, flow) in result.flows.iter_mut().zip(&cell.flows) {
        played.columns = options.notebook.take(flow.id);
        let context = Context { cell, flow, options, sink };
        result
            .warnings
            .extend(flow.traffic.agent().into_iter().flat_map(|it| it.warnings(context)));
    }
    result.warnings.splice(..0, cell.warnings.iter().cloned());
    Ok(result)
}

fn model(context: Context) -> Result<CellResult, CellError> {
    let Context { cell, flow, options: CellOptions { engine, .. }, .. } = context;
    let traffic = flow.traffic.chunked().expect("the engine was checked");
    let model = traffic.model(cell, flow, *engine)?;
    let ignored = model.ignored(&cell.path_of(flow));
    let (figures, is_whole) = traffic.play(context, model)?;
    if let Some((_, error)) = flow.cut_off.as_ref().filter(|_| !is_whole) {
        return Err(error.clone().into());
    }
    Ok(CellResult {
        flows: vec![FlowResult::new(figures, Vec::new())],
        warnings: warning_of_ignored(*engine, &ignored).into_iter().collect(),
        ..CellResult::default()
    })
}

/// What to say of the features of a link that a chunk engine leaves out.
pub(crate) fn warning_of_ignored(engine: Engine, ignored: &[&str]) -> Option<String> {
    (!ignored.is_empty()).then(|| {
        format!(
            "the {engine} engine does not model the link's {}; the engine virtual does",
            ignored.join(", ")
        )
    })
}
