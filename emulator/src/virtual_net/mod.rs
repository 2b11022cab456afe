//! Two hosts in memory on a virtual clock.
