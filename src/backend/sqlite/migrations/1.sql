-- Format 1. Times are microseconds since 1970.
CREATE TABLE transactors_store (
    format INTEGER NOT NULL,
    last_id INTEGER NOT NULL,
    fences INTEGER NOT NULL
);
CREATE TABLE transactors_states (
    type TEXT NOT NULL,
    key TEXT NOT NULL,
    version INTEGER NOT NULL,
    state TEXT NOT NULL,
    PRIMARY KEY (type, key)
) WITHOUT ROWID;
CREATE TABLE transactors_mail (
    type TEXT NOT NULL,
    key TEXT NOT NULL,
    id INTEGER NOT NULL,
    method TEXT NOT NULL,
    arguments TEXT NOT NULL,
    PRIMARY KEY (type, key, id)
) WITHOUT ROWID;
CREATE TABLE transactors_timers (
    type TEXT NOT NULL,
    key TEXT NOT NULL,
    name TEXT NOT NULL,
    id INTEGER NOT NULL,
    due INTEGER NOT NULL,
    period INTEGER,
    method TEXT NOT NULL,
    arguments TEXT NOT NULL,
    PRIMARY KEY (type, key, name)
) WITHOUT ROWID;
CREATE INDEX transactors_timers_by_due ON transactors_timers (due, id);
CREATE INDEX transactors_timers_by_owner ON transactors_timers (type, key, due, id);
CREATE TABLE transactors_dead_letters (
    id INTEGER PRIMARY KEY,
    type TEXT NOT NULL,
    key TEXT NOT NULL,
    method TEXT NOT NULL,
    arguments TEXT NOT NULL,
    error TEXT NOT NULL,
    time INTEGER NOT NULL
);
CREATE TABLE transactors_once (
    id TEXT PRIMARY KEY,
    result TEXT NOT NULL,
    expires INTEGER NOT NULL
) WITHOUT ROWID;
CREATE INDEX transactors_once_by_expiry ON transactors_once (expires);
CREATE TABLE transactors_outbox (
    id INTEGER PRIMARY KEY,
    outbox TEXT NOT NULL,
    token TEXT NOT NULL,
    item TEXT NOT NULL,
    failures INTEGER NOT NULL,
    due INTEGER NOT NULL
);
CREATE INDEX transactors_outbox_by_due ON transactors_outbox (outbox, due, id);
INSERT INTO transactors_store VALUES (1, 0, 0);
