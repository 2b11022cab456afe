//! What a flow's origin answers, over either protocol.

use std::io;
use std::sync::Arc;

use base::DataSize;
use http::{Response, StatusCode};

use super::{Body, Counters};

const ZEROS_PREFIX: &str = "/bytes/";

/// Gives the body at a path, or `None` where there is none.
pub type Content = Arc<dyn Fn(&str) -> Option<io::Result<Body>> + Send + Sync>;

/// Serves its content, or without any, zeros of any size at [`zeros_path`].
#[derive(Clone)]
pub struct Origin {
    pub content: Option<Content>,
    pub counters: Counters,
}

pub fn zeros_path(size: DataSize) -> String {
    format!("{ZEROS_PREFIX}{}", size.bytes())
}

impl Origin {
    pub fn respond(&self, path: &str) -> Response<Body> {
        match self.open(path) {
            Some(Ok(body)) => body.into_response(StatusCode::OK),
            Some(Err(reason)) => {
                self.counters.origin_failed(reason);
                Body::default().into_response(StatusCode::INTERNAL_SERVER_ERROR)
            }
            None => Body::default().into_response(StatusCode::NOT_FOUND),
        }
    }

    fn open(&self, path: &str) -> Option<io::Result<Body>> {
        match &self.content {
            Some(content) => content(path),
            None => {
                let bytes = path.strip_prefix(ZEROS_PREFIX)?.parse().ok()?;
                Some(Ok(Body::zeros(DataSize::from_bytes(bytes))))
            }
        }
    }
}
