//! Network namespaces joined by the link.
