CREATE SCHEMA IF NOT EXISTS bluelight;
CREATE EXTENSION IF NOT EXISTS pg_trgm SCHEMA bluelight;

CREATE TABLE bluelight.migrations (version integer PRIMARY KEY, applied timestamptz NOT NULL);

CREATE TABLE bluelight.nodes (
    id text PRIMARY KEY,
    batches bigint NOT NULL, -- a node's transactions are numbered, and commit in that order
    seen timestamptz NOT NULL,
    retention bigint, -- in seconds; null is for ever
    route_key bytea NOT NULL,
    report text NOT NULL -- JSON, for the status page
);

-- No indexed column changes once a call is answered, so its later updates touch no index.
CREATE TABLE bluelight.calls (
    id text COLLATE "C" PRIMARY KEY, -- sorts by the time of arrival
    keeper text NOT NULL, -- the node that acted on it last
    is_shared boolean NOT NULL, -- whether more than one has
    is_open boolean NOT NULL,
    caller text COLLATE "C",
    is_withheld boolean NOT NULL,
    centre text COLLATE "C",
    call_id text NOT NULL,
    service text NOT NULL,
    outcome text NOT NULL,
    record text NOT NULL -- JSON, as the API gives it; jsonb would refuse a caller's \u0000
) WITH (fillfactor = 90);
CREATE INDEX calls_by_caller ON bluelight.calls USING gin (caller gin_trgm_ops);
CREATE INDEX calls_by_centre ON bluelight.calls (centre, id);
CREATE INDEX calls_by_call_id ON bluelight.calls USING hash (call_id);

-- The calls that the other nodes must hear of: those that are open, have a call-back window, or have just ended.
CREATE TABLE bluelight.live_calls (
    id text COLLATE "C" PRIMARY KEY,
    writer text NOT NULL,
    batch bigint NOT NULL,
    is_open boolean NOT NULL,
    until bigint NOT NULL, -- in seconds since the epoch
    resumable text -- JSON: the dialog and the call-back window
);
CREATE INDEX live_calls_by_batch ON bluelight.live_calls (writer, batch);
CREATE INDEX live_calls_by_expiry ON bluelight.live_calls (is_open, until);

CREATE TABLE bluelight.acquisitions (
    id text COLLATE "C",
    at text,
    acquired_by text,
    source text,
    PRIMARY KEY (id, at, acquired_by, source)
);

-- What the API has said of centres. For each field the latest word holds.
CREATE TABLE bluelight.declarations (
    centre text,
    field text,
    value text COLLATE "C" NOT NULL, -- JSON
    at bigint NOT NULL, -- in microseconds since the epoch
    writer text NOT NULL,
    batch bigint NOT NULL,
    PRIMARY KEY (centre, field)
);
