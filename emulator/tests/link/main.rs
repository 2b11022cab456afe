//! The link model, networks of links, their captures and the virtual network, all on virtual time.

mod bottleneck;
mod captures;
mod changes;
mod effects;
mod impairments;
mod network;
mod properties;
mod queues;
mod settings;
mod support;
mod virtual_net;
