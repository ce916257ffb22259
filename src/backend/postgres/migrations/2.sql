-- Format 2. Each write and each check of a process of format 1 names the column `notices`, and each
-- of its leases the column `process`. Both go, so all that it tries from now on is refused.
LOCK transactors_batches, transactors_claims;
DELETE FROM transactors_batches WHERE number < (SELECT max(number) FROM transactors_batches);
ALTER TABLE transactors_batches
    DROP notices,
    -- The number of the first entry that the log still holds.
    ADD oldest bigint NOT NULL DEFAULT 0,
    -- Encoded keys: of the rows that the batch has changed, and of what its tables announce.
    ADD changed bytea[] NOT NULL DEFAULT '{}',
    ADD added bytea[] NOT NULL DEFAULT '{}';
ALTER TABLE transactors_batches ALTER changed SET STORAGE EXTERNAL, ALTER added SET STORAGE EXTERNAL;
UPDATE transactors_batches SET oldest = number;
ALTER TABLE transactors_claims RENAME process TO holder;

CREATE TABLE transactors_suspects (
    type text COLLATE "C" NOT NULL,
    key text COLLATE "C" NOT NULL,
    id bigint NOT NULL,
    starts bigint NOT NULL,
    process bigint NOT NULL,
    PRIMARY KEY (type, key, id)
);
CREATE TABLE transactors_catalogs (
    type text COLLATE "C" PRIMARY KEY,
    indexes text NOT NULL
);
CREATE TABLE transactors_index_builds (
    id bigint PRIMARY KEY,
    next_key text NOT NULL
);
CREATE TABLE transactors_index_entries (
    id bigint NOT NULL,
    entry bytea NOT NULL,
    PRIMARY KEY (id, entry)
);
-- Whoever may use the mail may use the new tables.
DO $$ DECLARE right_ record; BEGIN
    FOR right_ IN
        SELECT grantee, privilege_type FROM pg_class, aclexplode(coalesce(relacl, acldefault('r', relowner)))
        WHERE oid = 'transactors_mail'::regclass
    LOOP
        EXECUTE format('GRANT %s ON transactors_suspects, transactors_catalogs, transactors_index_builds, '
            'transactors_index_entries TO %s', right_.privilege_type,
            CASE right_.grantee WHEN 0 THEN 'PUBLIC' ELSE right_.grantee::regrole::text END);
    END LOOP;
END $$;
UPDATE transactors_store SET format = 2;
