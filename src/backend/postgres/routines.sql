-- The server's half of the commit protocol, which commit_log.rs explains. routines.rs fills in what
-- stands in braces. Every setting here is local to its transaction. A function without settings for
-- the planner is called only by one that has them.
--
-- The server sets up each statement and expression anew in each transaction, so a commit runs few.
-- PERFORM runs a whole query, and is kept off that path.

-- Comes first in each transaction that takes a lock or writes. Returns whether the server has a
-- synchronous standby.
CREATE FUNCTION {schema}transactors_configure(timeout_ms bigint) RETURNS boolean
LANGUAGE plpgsql AS $$
DECLARE
    settings text[] := ARRAY [
        -- It is set even if it is on, since a reload before the commit could turn it off.
        set_config('synchronous_commit', coalesce(nullif(current_setting('synchronous_commit'), 'off'), 'on'), true),
        -- A warning is the only sign that the wait for a standby has been cancelled.
        set_config('client_min_messages', 'warning', true),
        -- A process that is frozen or cut off loses its locks in time for the others.
        set_config('idle_in_transaction_session_timeout', greatest(timeout_ms / 2, 1)::text, true),
        set_config('lock_timeout', greatest(timeout_ms / 3, 1)::text, true)];
BEGIN
    -- In any other mode, a statement would not see what was committed while it waited for the lock.
    IF current_setting('transaction_isolation') <> 'read committed' THEN
        RAISE 'the transaction has not begun as READ COMMITTED' USING ERRCODE = '25000';
    END IF;
    RETURN current_setting('synchronous_standby_names') <> '';
END $$;

-- The timeout for an idle transaction does not run while a message is on its way. These do, so they
-- are for a transaction that holds the lock while it sends or awaits a long one.
CREATE FUNCTION {schema}transactors_watch_socket(timeout_ms bigint) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    previous text;
BEGIN
    previous := set_config('tcp_user_timeout', greatest(timeout_ms / 2, 1)::text, true);
    previous := set_config('tcp_keepalives_idle', least(timeout_ms / 4000 + 1, 60)::text, true);
    previous := set_config('tcp_keepalives_interval', '1', true);
    IF current_setting('transaction_timeout', true) = '0' THEN
        previous := set_config('transaction_timeout', (2 * timeout_ms)::text, true);
    END IF;
END $$;

-- The last entry of the log. It fails unless this is a primary, and the store is of this format.
CREATE FUNCTION {schema}transactors_last_entry(
    expected_format bigint, OUT number bigint, OUT mark bigint, OUT last_id bigint, OUT oldest bigint)
LANGUAGE plpgsql STABLE AS $$
DECLARE
    actual_format bigint;
BEGIN
    IF current_setting('transaction_read_only') = 'on' THEN
        RAISE 'the server does not allow writes' USING ERRCODE = '25006';
    END IF;
    SELECT b.number, b.mark, b.last_id, b.oldest, (SELECT s.format FROM {schema}transactors_store s)
    INTO number, mark, last_id, oldest, actual_format
    FROM {schema}transactors_batches b ORDER BY b.number DESC LIMIT 1;
    IF NOT FOUND THEN
        RAISE 'transactors_batches has been emptied' USING ERRCODE = '55000';
    ELSIF actual_format IS DISTINCT FROM expected_format THEN
        RAISE 'the store now has format version %, and this release uses %', actual_format, expected_format
        USING ERRCODE = '0A000';
    END IF;
END $$;

CREATE FUNCTION {schema}transactors_head(format bigint, OUT number bigint, OUT mark bigint, OUT last_id bigint)
LANGUAGE plpgsql STABLE {planning} AS $$
DECLARE
    head record := {schema}transactors_last_entry(format);
BEGIN
    number := head.number;
    mark := head.mark;
    last_id := head.last_id;
END $$;

-- `numbers` and `marks` name entries that the caller has seen: its position, and then those that its
-- loads were as of.
--
-- What the entries after the first of `numbers`, up to `head`, have changed and added. Both are null
-- if the log lacks any of the entries that the caller has seen, or if there is too much to tell.
-- `has_own_mark` says whether one of them is an earlier copy of the caller's batch.
CREATE FUNCTION {schema}transactors_unseen(
    numbers bigint[], marks bigint[], head bigint, own_mark bigint,
    OUT changed bytea[], OUT added bytea[], OUT has_own_mark boolean)
LANGUAGE plpgsql STABLE AS $$
DECLARE
    can_tell boolean;
    has_added boolean;
BEGIN
    -- Asking for an array's size does not read the array.
    SELECT coalesce(sum(pg_column_size(b.changed) + pg_column_size(b.added)), 0) < 8000000 AND NOT EXISTS (
        SELECT FROM unnest(numbers, marks) seen (number, mark) WHERE seen.mark IS DISTINCT FROM
            (SELECT k.mark FROM {schema}transactors_batches k WHERE k.number = seen.number)
    ), bool_or(pg_column_size(b.added) > pg_column_size('{}'::bytea[])), bool_or(b.mark = own_mark)
    INTO can_tell, has_added, has_own_mark
    FROM {schema}transactors_batches b WHERE b.number > numbers[1] AND b.number <= head;
    IF can_tell THEN
        changed := ARRAY (SELECT unnest(b.changed) FROM {schema}transactors_batches b
            WHERE b.number > numbers[1] AND b.number <= head AND b.mark IS DISTINCT FROM own_mark);
        added := '{}';
        IF has_added THEN
            added := ARRAY (SELECT unnest(b.added) FROM {schema}transactors_batches b
                WHERE b.number > numbers[1] AND b.number <= head);
        END IF;
    END IF;
END $$;

-- Makes this transaction's commit wait until the standbys have the entry `head`. Any record in the
-- write-ahead log would do. A row lock also keeps more than one backend from waiting for ever.
CREATE FUNCTION {schema}transactors_confirm(head bigint) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    PERFORM FROM {schema}transactors_batches b WHERE b.number = head FOR UPDATE;
    IF NOT FOUND THEN
        RAISE 'the log has been pruned meanwhile' USING ERRCODE = '40001';
    END IF;
END $$;

-- Tells the caller what it has not seen. With `locks`, no entry follows until this transaction ends.
CREATE FUNCTION {schema}transactors_catch_up(
    format bigint, timeout_ms bigint, numbers bigint[], marks bigint[], is_confirmed boolean, locks boolean,
    OUT number bigint, OUT mark bigint, OUT has_standby boolean, OUT changed bytea[], OUT added bytea[])
LANGUAGE plpgsql {planning} AS $$
DECLARE
    head record;
BEGIN
    has_standby := {schema}transactors_configure(timeout_ms);
    IF locks THEN
        LOCK {schema}transactors_store IN EXCLUSIVE MODE;
        PERFORM {schema}transactors_watch_socket(timeout_ms);
    END IF;
    head := {schema}transactors_last_entry(format);
    number := head.number;
    mark := head.mark;
    changed := '{}';
    added := '{}';
    IF ARRAY [number] <> numbers OR mark <> marks[1] THEN
        SELECT u.changed, u.added INTO changed, added
        FROM {schema}transactors_unseen(numbers, marks, number, NULL) u;
    END IF;
    IF has_standby AND NOT locks AND NOT (is_confirmed AND number = numbers[1] AND mark = marks[1]) THEN
        PERFORM {schema}transactors_confirm(number);
    END IF;
END $$;

-- Validates a batch under the lock, and adds its entry. Only then is `last_id` not null, and the
-- functions that write rows, which are strict, do anything. `bounds` has the start and the end of each
-- range that the batch has read, in order, so a key is in one if an odd number of them are not after it.
CREATE FUNCTION {schema}transactors_append(
    format bigint, timeout_ms bigint, numbers bigint[], marks bigint[],
    own_mark bigint, ids bigint, reads bytea[], bounds bytea[], changes bytea[], additions bytea[],
    OUT number bigint, OUT mark bigint, OUT has_standby boolean, OUT changed bytea[], OUT added bytea[],
    OUT verdict text, OUT last_id bigint)
LANGUAGE plpgsql {planning} AS $$
DECLARE
    head record;
    unseen record;
    kept_from bigint;
BEGIN
    has_standby := {schema}transactors_configure(timeout_ms);
    LOCK {schema}transactors_store IN EXCLUSIVE MODE;
    head := {schema}transactors_last_entry(format);
    number := head.number;
    mark := head.mark;
    changed := '{}';
    added := '{}';
    IF ARRAY [number] <> numbers OR mark <> marks[1] THEN
        unseen := {schema}transactors_unseen(numbers, marks, number, own_mark);
        changed := unseen.changed;
        added := unseen.added;
        -- The server holds the lock until it has sent this, and it buffers only so much.
        IF pg_column_size(changed) + pg_column_size(added) > 8000 THEN
            PERFORM {schema}transactors_watch_socket(timeout_ms);
        END IF;
        IF unseen.has_own_mark THEN
            verdict := 'committed';
            IF has_standby THEN
                PERFORM {schema}transactors_confirm(number);
            END IF;
            RETURN;
        ELSIF head.oldest > numbers[1] THEN
            verdict := 'pruned';
            RETURN;
        ELSIF changed IS NULL OR EXISTS (SELECT unnest(reads) INTERSECT SELECT unnest(changed))
            OR cardinality(bounds) > 0 AND EXISTS (SELECT FROM unnest(changed) one WHERE width_bucket(one, bounds) % 2 = 1)
        THEN
            verdict := 'conflict';
            RETURN;
        END IF;
    END IF;
    number := number + 1;
    mark := own_mark;
    kept_from := head.oldest;
    IF number % 256 = 0 THEN
        -- The entry before the last 30 seconds stays, since that is where an idle process stands.
        kept_from := coalesce((
            SELECT b.number - 1 FROM {schema}transactors_batches b
            WHERE b.number > head.oldest AND b.time > now() - interval '30 seconds' ORDER BY b.number LIMIT 1
        ), head.number);
        DELETE FROM {schema}transactors_batches b WHERE b.number >= head.oldest AND b.number < kept_from;
    END IF;
    INSERT INTO {schema}transactors_batches (number, mark, last_id, oldest, changed, added)
    VALUES (number, mark, head.last_id + ids, kept_from, changes, additions);
    verdict := 'committed';
    last_id := head.last_id;
END $$;

-- Takes or renews the leases `wanted`, and ends those that are `released`. Returns those that it has
-- taken or renewed. It goes through them in order, so that two processes cannot deadlock.
CREATE FUNCTION {schema}transactors_lease(process bigint, timeout_ms bigint, wanted bigint[], released bigint[])
RETURNS TABLE (lease bigint, is_taken_over boolean)
LANGUAGE plpgsql {planning} AS $$
DECLARE
    is_wanted boolean;
BEGIN
    PERFORM {schema}transactors_configure(timeout_ms);
    -- Losing a lease only costs work, so it waits for no standby.
    PERFORM set_config('synchronous_commit', 'off', true);
    FOR lease, is_wanted IN
        SELECT unnest(wanted), true UNION ALL SELECT unnest(released), false ORDER BY 1
    LOOP
        IF NOT is_wanted THEN
            DELETE FROM {schema}transactors_claims c WHERE c.id = lease AND c.holder = process;
            CONTINUE;
        END IF;
        WITH earlier AS (SELECT c.holder FROM {schema}transactors_claims c WHERE c.id = lease)
        INSERT INTO {schema}transactors_claims AS c
        VALUES (lease, process, now() + timeout_ms / 2 * interval '1 millisecond')
        ON CONFLICT (id) DO UPDATE SET holder = excluded.holder, until = excluded.until
        WHERE c.holder = process OR c.until < now()
        RETURNING EXISTS (SELECT FROM earlier WHERE earlier.holder <> process) INTO is_taken_over;
        IF FOUND THEN
            RETURN NEXT;
        END IF;
    END LOOP;
END $$;
