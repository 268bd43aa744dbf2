//! Reading records, wherever they are stored.

use crate::{Database, Record, Search, StorageError};

/// Why records could not be read.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct ReadError(pub String);

impl From<StorageError> for ReadError {
    fn from(error: StorageError) -> Self {
        Self(error.to_string())
    }
}

/// A place where records can be searched: one node's file, or the cluster's database.
pub trait Archive {
    /// Finds records, the latest first.
    fn search(&self, search: &Search) -> Result<Vec<Record>, ReadError>;
}

impl Archive for Database {
    fn search(&self, search: &Search) -> Result<Vec<Record>, ReadError> {
        Ok(Database::search(self, search)?)
    }
}

impl dyn Archive + '_ {
    /// The same, read a page at a time. A long reading would keep the writer's log from being emptied.
    pub fn each(&self, search: &Search) -> impl Iterator<Item = Result<Record, ReadError>> {
        const PAGE: usize = 1000;
        let (mut search, mut left) = (search.clone(), search.limit);
        let pages = std::iter::from_fn(move || {
            search.limit = Some(left.min(PAGE)).filter(|limit| *limit > 0)?;
            let page = self.search(&search);
            let last = page.as_ref().ok().and_then(|page| page.get(search.limit - 1));
            (search.before, left) = (last.map(|record| record.id), last.map_or(0, |_| left - search.limit));
            Some(page)
        });
        pages.flat_map(|page| match page {
            Ok(records) => records.into_iter().map(Ok).collect(),
            Err(error) => vec![Err(error)],
        })
    }
}
