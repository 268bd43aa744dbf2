//! The database that the nodes of a cluster share.

use std::fmt;
use std::path::{Path, PathBuf};

use anyhow::anyhow;
use bluelight_cluster::Address;
use clap::Args;
use serde::Deserialize;

use crate::config::Config;

/// It may hold a password. So it stays text until [`Address`] reads it, whose errors don't quote it as clap's would.
#[derive(Clone, Deserialize)]
#[serde(transparent)]
pub struct DatabaseUrl(String);

impl From<String> for DatabaseUrl {
    fn from(text: String) -> Self {
        Self(text)
    }
}

impl fmt::Debug for DatabaseUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("(a URL)")
    }
}

#[derive(Args, Debug, Default)]
pub struct DatabaseArgs {
    /// The PostgreSQL database that several nodes share, such as postgresql://bluelight@db1,db2/bluelight
    #[arg(long, value_name = "URL")]
    database: Option<DatabaseUrl>,

    /// A file that holds its password
    #[arg(long, value_name = "FILE")]
    database_password_file: Option<PathBuf>,
}

impl DatabaseArgs {
    /// The database that the flags or the file name, if any.
    pub fn address(&self, config: &Config) -> anyhow::Result<Option<Address>> {
        let password_file = config.path(&self.database_password_file, &config.control.database_password_file);
        let (DatabaseUrl(url), folder) = match (&self.database, &config.control.database) {
            (Some(url), _) => (url, PathBuf::new()),
            (None, Some(url)) => (url, config.resolve(Path::new(""))),
            (None, None) if password_file.is_none() => return Ok(None),
            (None, None) => {
                return Err(anyhow!("there is a password file for a database: give --database URL too"));
            }
        };
        Address::new(url, password_file, &folder).map(Some).map_err(|error| anyhow!(error))
    }
}
