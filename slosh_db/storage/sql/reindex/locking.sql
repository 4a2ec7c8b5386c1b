-- How a rebuild in SQL takes turns with writers and searches. core/locks.sql says what each lock guards.

-- Takes the rebuild lock. `patience` is the longest wait in seconds, or NULL for the caller's own.
CREATE OR REPLACE FUNCTION slosh._begin_rebuild(collection_id integer, patience float8)
RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    callers_timeout text := current_setting('lock_timeout');
BEGIN
    -- Writers that commit after the snapshot would be missed, by the build and by its catching up.
    IF current_setting('transaction_isolation') NOT IN ('read committed', 'read uncommitted') THEN
        RAISE feature_not_supported USING
            MESSAGE = 'slosh.reindex cannot run in a '
                || upper(current_setting('transaction_isolation')) || ' transaction',
            HINT = 'Call it after BEGIN ISOLATION LEVEL READ COMMITTED.';
    END IF;
    PERFORM set_config('lock_timeout', coalesce(patience || 's', callers_timeout), true);
    IF slosh._distributed() THEN
        -- One at a time, since two would wait for each other's lock on slosh.buckets.
        PERFORM pg_advisory_xact_lock(slosh._lock_class('rebuild'), 0);
    END IF;
    PERFORM pg_advisory_xact_lock(slosh._lock_class('rebuild'), collection_id);
    PERFORM set_config('lock_timeout', callers_timeout, true);
END $$;

-- Takes the write lock alone. While this waits, new writers queue behind it. So it steps back now
-- and then, and one long transaction does not stall all others. It gives up after `patience`
-- seconds, if that is not NULL.
CREATE OR REPLACE FUNCTION slosh._exclude_writers(
    collection_id integer, patience float8, for_switch boolean
) RETURNS void LANGUAGE plpgsql SET lock_timeout = 0 AS $$
DECLARE
    deadline timestamptz := clock_timestamp() + make_interval(secs => patience);
    wait float8 := 0.2;
BEGIN
    LOOP
        BEGIN
            PERFORM set_config('lock_timeout', wait || 's', true);
            PERFORM pg_advisory_xact_lock(slosh._lock_class('write'), collection_id);
            IF for_switch AND slosh._distributed() THEN
                -- Citus commits node by node, and no search may see the switch before the rows.
                LOCK slosh.buckets;
            END IF;
            RETURN;
        EXCEPTION WHEN lock_not_available THEN
            IF clock_timestamp() > deadline THEN
                RAISE;
            END IF;
        END;
        PERFORM pg_sleep(wait);
        wait := least(2 * wait, 3.2);
    END LOOP;
END $$;

CREATE OR REPLACE FUNCTION slosh._take_backlog(collection_id integer)
RETURNS text[] LANGUAGE plpgsql SET enable_seqscan = on AS $$
DECLARE
    written text[];
BEGIN
    WITH taken AS (
        DELETE FROM slosh.backlog b
        WHERE b.collection_id = _take_backlog.collection_id RETURNING b.keys
    )
    SELECT ARRAY(SELECT DISTINCT unnest(taken.keys) FROM taken) INTO written;
    RETURN written;
END $$;

-- The next keys to catch up with. Writers are shut out for the `last` round, which has fewer than
-- `short` keys unless the writers keep ahead.
CREATE OR REPLACE FUNCTION slosh._next_backlog(
    collection_id integer, round integer, short integer, patience float8,
    OUT keys text[], OUT last boolean
) LANGUAGE plpgsql AS $$
BEGIN
    keys := slosh._take_backlog(collection_id);
    last := cardinality(keys) < short OR round > 5;
    IF last THEN
        PERFORM slosh._exclude_writers(collection_id, patience, true);
        keys := ARRAY(SELECT DISTINCT unnest(keys || slosh._take_backlog(collection_id)));
    ELSIF slosh._distributed() THEN
        -- On Citus, a writer's note shows before its rows do. Let those writers finish.
        BEGIN
            PERFORM slosh._exclude_writers(collection_id, patience, false);
            RAISE raise_exception; -- frees the lock
        EXCEPTION WHEN raise_exception THEN
            NULL;
        END;
    END IF;
END $$;

-- Waits up to five seconds for the transactions that hold a snapshot. Returns whether they ended.
CREATE OR REPLACE FUNCTION slosh._outlast_readers()
RETURNS boolean LANGUAGE plpgsql AS $$
DECLARE
    waiting text[];
BEGIN
    FOR attempt IN 1..250 LOOP
        PERFORM pg_stat_clear_snapshot();
        waiting := ARRAY(
            SELECT l.virtualxid FROM pg_locks l JOIN pg_stat_activity a ON a.pid = l.pid
            WHERE l.locktype = 'virtualxid' AND l.granted AND a.datname = current_database()
              AND a.backend_xmin IS NOT NULL AND a.pid <> pg_backend_pid()
              AND (waiting IS NULL OR l.virtualxid = ANY (waiting)));
        EXIT WHEN waiting = '{}';
        PERFORM pg_sleep(0.02);
    END LOOP;
    RETURN waiting = '{}';
END $$;

-- Deletes what earlier rebuilds have left. If someone else is at it, it may `wait` for them.
CREATE OR REPLACE FUNCTION slosh._delete_leftovers(collection slosh.collections, wait boolean DEFAULT false)
RETURNS void LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
DECLARE
    owner integer := collection.id;
    live_index integer := collection.index_id;
    live_generation integer := collection.generation;
BEGIN
    PERFORM FROM slosh.indexes i WHERE i.collection_id = owner AND i.id < live_index;
    IF NOT FOUND AND live_generation > 0 THEN
        PERFORM FROM slosh.vectors v
        WHERE v.collection_id = owner AND v.generation < live_generation LIMIT 1;
    END IF;
    IF NOT FOUND THEN
        RETURN;
    -- Citus has no snapshot across nodes, so a search under way could see rows vanish.
    ELSIF slosh._distributed() AND NOT slosh._outlast_readers() THEN
        RETURN;
    ELSIF wait OR pg_try_advisory_xact_lock(slosh._lock_class('cleanup'), owner) THEN
        PERFORM slosh._clean_up(owner);
    END IF;
END $$;
