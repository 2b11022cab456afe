//! Repeats the requests of a recorded session.

use std::time::Duration;

use super::content::Object;
use super::fetcher::Fetcher;
use super::route::Route;
use super::watch::Watch;
use super::{Flow, NetError};
use crate::playback::ChunkRecord;

/// The download time of each of `records` when its size is requested at its recorded time, or,
/// if the download before it is still under way then, as soon as that has ended.
pub async fn replay(flow: Flow<'_>, records: &[ChunkRecord]) -> Result<Vec<Duration>, NetError> {
    let mut fetcher = Fetcher::open(&flow, Route::down(&flow), None)?;
    let mut watch = Watch::new(&flow, None);
    let mut downloads = Vec::new();
    for record in records {
        let Some(()) = watch.until(record.start, drop).await else { break };
        let start = flow.ends.client.now();
        let download = fetcher.fetch(Object::Filler(record.size), record.size);
        let Some(end) = watch.during(download, drop).await else { break };
        downloads.push(end? - start);
        fetcher.finish_request();
    }
    Ok(downloads)
}
