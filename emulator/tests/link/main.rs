//! The link model, its captures and the virtual network, all on virtual time.

mod bottleneck;
mod captures;
mod impairments;
mod properties;
mod queues;
mod settings;
mod support;
mod virtual_net;
