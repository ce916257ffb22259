-- Format 2. A table WITHOUT ROWID keeps whole rows in its index, so each search that passes a large
-- row reads all of it. These four get a rowid. The caller makes their indexes again.
CREATE TABLE transactors_new (
    type TEXT NOT NULL,
    key TEXT NOT NULL,
    version INTEGER NOT NULL,
    state TEXT NOT NULL,
    PRIMARY KEY (type, key)
);
INSERT INTO transactors_new SELECT * FROM transactors_states;
DROP TABLE transactors_states;
ALTER TABLE transactors_new RENAME TO transactors_states;

CREATE TABLE transactors_new (
    type TEXT NOT NULL,
    key TEXT NOT NULL,
    id INTEGER NOT NULL,
    method TEXT NOT NULL,
    arguments TEXT NOT NULL,
    time INTEGER NOT NULL DEFAULT (strftime('%s', 'now') * 1000000),
    PRIMARY KEY (type, key, id)
);
INSERT INTO transactors_new (type, key, id, method, arguments) SELECT * FROM transactors_mail;
DROP TABLE transactors_mail;
ALTER TABLE transactors_new RENAME TO transactors_mail;

CREATE TABLE transactors_new (
    type TEXT NOT NULL,
    key TEXT NOT NULL,
    name TEXT NOT NULL,
    id INTEGER NOT NULL,
    due INTEGER NOT NULL,
    period INTEGER,
    method TEXT NOT NULL,
    arguments TEXT NOT NULL,
    cron TEXT,
    zone TEXT,
    PRIMARY KEY (type, key, name)
);
INSERT INTO transactors_new SELECT *, NULL, NULL FROM transactors_timers;
DROP TABLE transactors_timers;
ALTER TABLE transactors_new RENAME TO transactors_timers;

CREATE TABLE transactors_new (
    id TEXT NOT NULL PRIMARY KEY,
    result TEXT NOT NULL,
    expires INTEGER NOT NULL
);
INSERT INTO transactors_new SELECT * FROM transactors_once;
DROP TABLE transactors_once;
ALTER TABLE transactors_new RENAME TO transactors_once;

ALTER TABLE transactors_dead_letters ADD outbox TEXT;
ALTER TABLE transactors_outbox ADD time INTEGER;
ALTER TABLE transactors_outbox ADD error TEXT;
UPDATE transactors_outbox SET time = min(due, strftime('%s', 'now') * 1000000);
CREATE TABLE transactors_suspects (
    type TEXT NOT NULL,
    key TEXT NOT NULL,
    id INTEGER NOT NULL,
    starts INTEGER NOT NULL,
    process INTEGER NOT NULL,
    PRIMARY KEY (type, key, id)
) WITHOUT ROWID;
CREATE TABLE transactors_catalogs (
    type TEXT NOT NULL PRIMARY KEY,
    indexes TEXT NOT NULL
) WITHOUT ROWID;
CREATE TABLE transactors_index_builds (
    id INTEGER PRIMARY KEY,
    next_key TEXT NOT NULL
);
CREATE TABLE transactors_index_entries (
    id INTEGER NOT NULL,
    entry BLOB NOT NULL,
    PRIMARY KEY (id, entry)
) WITHOUT ROWID;
CREATE TABLE transactors_events (
    feed TEXT NOT NULL,
    number INTEGER NOT NULL,
    event TEXT,
    PRIMARY KEY (feed, number)
);
CREATE TABLE transactors_inbox (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    type TEXT NOT NULL CHECK (length(CAST(type AS BLOB)) <= 1024),
    key TEXT NOT NULL CHECK (length(CAST(key AS BLOB)) <= 1024),
    method TEXT NOT NULL CHECK (length(CAST(method AS BLOB)) <= 1024),
    arguments TEXT NOT NULL DEFAULT '{}' CHECK (length(CAST(arguments AS BLOB)) <= 16777216),
    time INTEGER NOT NULL DEFAULT (strftime('%s', 'now') * 1000000) CHECK (typeof(time) = 'integer')
);
CREATE TABLE transactors_requests (
    id INTEGER PRIMARY KEY,
    token TEXT NOT NULL,
    time INTEGER NOT NULL,
    type TEXT NOT NULL,
    key TEXT,
    action TEXT NOT NULL,
    name TEXT,
    version INTEGER,
    json TEXT
);
CREATE TABLE transactors_notes (
    subject TEXT NOT NULL PRIMARY KEY,
    error TEXT,
    expires INTEGER NOT NULL
);
CREATE INDEX transactors_notes_by_expiry ON transactors_notes (expires);
UPDATE transactors_store SET format = 2;
