//! Files that record what crossed a link.
