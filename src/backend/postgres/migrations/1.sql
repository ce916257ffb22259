-- Format 1. Times are microseconds since 1970. Text cannot hold NUL, so in keys, names, ids and errors
-- it is written as the characters 1 1, and character 1 as 1 2.
CREATE TABLE transactors_store (
    format bigint NOT NULL
);
CREATE TABLE transactors_states (
    type text COLLATE "C" NOT NULL,
    key text COLLATE "C" NOT NULL,
    version bigint NOT NULL,
    state text NOT NULL,
    PRIMARY KEY (type, key)
) WITH (fillfactor = 80);
CREATE TABLE transactors_mail (
    type text COLLATE "C" NOT NULL,
    key text COLLATE "C" NOT NULL,
    id bigint NOT NULL,
    method text NOT NULL,
    arguments text NOT NULL,
    PRIMARY KEY (type, key, id)
);
CREATE TABLE transactors_timers (
    type text COLLATE "C" NOT NULL,
    key text COLLATE "C" NOT NULL,
    name text COLLATE "C" NOT NULL,
    id bigint NOT NULL,
    due bigint NOT NULL,
    period bigint,
    method text NOT NULL,
    arguments text NOT NULL,
    PRIMARY KEY (type, key, due, id)
);
-- A key and a name together may be too long for an index.
CREATE INDEX transactors_timers_by_name ON transactors_timers (type, key, hashtext(name));
CREATE INDEX transactors_timers_by_due ON transactors_timers (due, id);
CREATE TABLE transactors_dead_letters (
    id bigint PRIMARY KEY,
    type text COLLATE "C" NOT NULL,
    key text COLLATE "C" NOT NULL,
    method text NOT NULL,
    arguments text NOT NULL,
    error text NOT NULL,
    time bigint NOT NULL
);
CREATE TABLE transactors_once (
    id text COLLATE "C" PRIMARY KEY,
    result text NOT NULL,
    expires bigint NOT NULL
);
CREATE INDEX transactors_once_by_expiry ON transactors_once (expires);
CREATE TABLE transactors_outbox (
    id bigint PRIMARY KEY,
    outbox text COLLATE "C" NOT NULL,
    token text NOT NULL,
    item text NOT NULL,
    failures bigint NOT NULL,
    due bigint NOT NULL
);
CREATE INDEX transactors_outbox_by_due ON transactors_outbox (outbox, due, id);
-- The latest writes, from which each process learns what the others have changed.
CREATE TABLE transactors_batches (
    number bigint PRIMARY KEY,
    mark bigint NOT NULL,
    last_id bigint NOT NULL,
    notices text NOT NULL,
    time timestamptz NOT NULL DEFAULT now()
) WITH (toast_tuple_target = 8160);
ALTER TABLE transactors_batches ALTER notices SET STORAGE EXTERNAL;
-- Who handles which mail and outbox items. Losing it only costs work.
CREATE UNLOGGED TABLE transactors_claims (
    id bigint PRIMARY KEY,
    process bigint NOT NULL,
    until timestamptz NOT NULL
);
INSERT INTO transactors_store VALUES (1);
INSERT INTO transactors_batches VALUES (0, 0, 0, '[]');
