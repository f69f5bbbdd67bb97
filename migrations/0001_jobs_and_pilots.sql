-- Times are microseconds since 1970 in UTC. progress, error, result and request are JSON.
CREATE TABLE jobs (
    -- A version 7 UUID, so ids sort by age.
    id              TEXT PRIMARY KEY,
    kind            TEXT NOT NULL,
    status          TEXT NOT NULL,
    created_at      INTEGER NOT NULL,
    started_at      INTEGER,
    finished_at     INTEGER,
    -- How many times the process died while the job was running.
    crashes         INTEGER NOT NULL DEFAULT 0,
    idempotency_key TEXT,
    -- A SHA-256 of the kind and the request, before a seed was drawn.
    fingerprint     BLOB,
    progress        TEXT NOT NULL,
    error           TEXT,
    -- The long columns come last, so that a listing need not read them.
    result          TEXT,
    request         TEXT NOT NULL
) STRICT;

CREATE UNIQUE INDEX jobs_by_idempotency_key ON jobs (idempotency_key) WHERE idempotency_key IS NOT NULL;
CREATE INDEX jobs_by_status ON jobs (status, id);
CREATE INDEX jobs_by_kind ON jobs (kind, id);
CREATE INDEX jobs_by_finish ON jobs (finished_at) WHERE finished_at IS NOT NULL;

CREATE TABLE pilots (
    key      BLOB PRIMARY KEY,
    -- A counter that is higher for a later use.
    used     INTEGER NOT NULL,
    -- A SHA-256 of the key and the tally.
    checksum BLOB NOT NULL,
    tally    BLOB NOT NULL
) STRICT;
