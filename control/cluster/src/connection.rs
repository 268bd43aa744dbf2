//! One blocking connection, on which nothing waits past a deadline.

use std::error::Error as _;
use std::time::Duration;

use bluelight_formats::escape::printable;
use bluelight_mapping::http::in_plain_words;
use bluelight_records::{ReadError, StorageError};
use tokio::runtime::{Builder, Runtime};
use tokio_postgres::config::TargetSessionAttrs;
use tokio_postgres::types::ToSql;
use tokio_postgres::{Client, Row};

use crate::address::Address;

/// How long each host has to let us in.
const CONNECTING: Duration = Duration::from_secs(2);

pub(crate) type Parameters<'a> = [&'a (dyn ToSql + Sync)];
pub(crate) type Result<T> = std::result::Result<T, Error>;

/// After any of these, the connection is of no more use.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    #[error("no answer within {0:?}")]
    Silent(Duration),
    #[error("{}", describe(.0))]
    Postgres(#[from] tokio_postgres::Error),
    #[error(transparent)]
    Local(#[from] StorageError),
    #[error("a stored record is damaged: {0}")]
    Damaged(#[from] serde_json::Error),
    #[error("{0}")]
    Other(String),
}

impl From<Error> for ReadError {
    fn from(error: Error) -> Self {
        Self(format!("the database: {error}"))
    }
}

/// Without the server's DETAIL, which can quote a caller's row.
fn describe(error: &tokio_postgres::Error) -> String {
    match (error.as_db_error(), error.source()) {
        (Some(refusal), _) => printable(refusal.message()).into_owned(),
        (None, Some(cause)) => format!("{error}: {}", in_plain_words(cause)),
        (None, None) => error.to_string(),
    }
}

/// A runtime that doesn't wait, when it is dropped, for a look-up of a name that hangs.
struct Driver(Option<Runtime>);

impl Driver {
    fn wait<T>(
        &self,
        patience: Duration,
        work: impl Future<Output = std::result::Result<T, tokio_postgres::Error>>,
    ) -> Result<T> {
        let finish =
            |runtime: &Runtime| runtime.block_on(async { tokio::time::timeout(patience, work).await.ok() });
        Ok(self.0.as_ref().and_then(finish).ok_or(Error::Silent(patience))??)
    }
}

impl Drop for Driver {
    fn drop(&mut self) {
        if let Some(runtime) = self.0.take() {
            runtime.shutdown_background();
        }
    }
}

pub(crate) struct Connection {
    client: Client,
    driver: Driver,
    /// How long a statement may take.
    patience: Duration,
}

impl Connection {
    /// Connects to the first host that answers and is of the `wanted` kind.
    pub fn open(address: &Address, wanted: TargetSessionAttrs, patience: Duration) -> Result<Self> {
        let runtime = Builder::new_current_thread().enable_all().build();
        let driver = Driver(Some(runtime.map_err(|error| Error::Other(error.to_string()))?));
        let (password, mut causes) = (address.password().map_err(Error::Other)?, Vec::new());
        for (mut host, number) in address.hosts.iter().cloned().zip(1..) {
            if let Some(password) = &password {
                host.password(password);
            }
            let connecting = async {
                let (client, socket) = host.target_session_attrs(wanted).connect(address.tls.clone()).await?;
                tokio::spawn(socket);
                Ok(client)
            };
            match driver.wait(CONNECTING.min(patience), connecting) {
                Ok(client) => return Self { client, driver, patience }.set_up(),
                Err(error) => causes.push(format!("host {number}: {error}")),
            }
        }
        Err(Error::Other(causes.join("; ")))
    }

    /// The server gives up when we do, so that a node that dies in a transaction leaves no lock for long.
    fn set_up(self) -> Result<Self> {
        let limit = self.patience.as_millis();
        self.run(&format!(
            "SET statement_timeout = {limit}; SET idle_in_transaction_session_timeout = {limit}; SET jit = off;
             SET default_transaction_isolation = 'read committed'; SET client_min_messages = error;
             SELECT set_config('search_path', 'bluelight, ' || current_setting('search_path'), false)"
        ))?;
        Ok(self)
    }

    /// Runs statements that have no parameters.
    pub fn run(&self, statements: &str) -> Result<()> {
        self.driver.wait(self.patience, self.client.batch_execute(statements))
    }

    pub fn answers_within(&self, patience: Duration) -> bool {
        self.driver.wait(patience, self.client.batch_execute("")).is_ok()
    }

    pub fn query(&self, statement: &str, parameters: &Parameters) -> Result<Vec<Row>> {
        self.driver.wait(self.patience, self.client.query(statement, parameters))
    }

    pub fn one(&self, statement: &str, parameters: &Parameters) -> Result<Row> {
        self.driver.wait(self.patience, self.client.query_one(statement, parameters))
    }
}

/// `text` as PostgreSQL can hold it.
pub(crate) fn storable(text: &str) -> String {
    text.replace('\0', "\u{fffd}")
}
