//! End-to-end tests of the `lab` binary, in one program so that it is linked once.

mod bounds;
mod browser;
mod calls;
mod cdn;
mod fidelity;
mod figures;
mod imitation;
mod inputs;
mod kernel;
mod live_view;
mod mahimahi;
mod networks;
mod outputs;
mod own_agents;
mod programs;
mod report;
mod scenarios;
mod serve;
mod shell;
mod simulators;
mod studies;
mod support;
mod trace;
mod train;
mod transports;
mod video;
