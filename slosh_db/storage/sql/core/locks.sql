-- The locks that all writers and rebuilds follow.
--
-- Each collection has advisory locks, held until the transaction ends:
--   write    Writers share it. A rebuild takes it alone for its switch, as does a drop.
--   rebuild  A rebuild or a refit holds it throughout. Writers share it if they can; those that
--            cannot note their keys in the backlog.
--   cleanup  Whoever deletes old indexes and vectors holds it.

CREATE OR REPLACE FUNCTION slosh._lock_class(name text)
RETURNS integer LANGUAGE sql IMMUTABLE AS $$
    SELECT {LOCK_CLASS} + array_position('{write,rebuild,cleanup}'::text[], name)
$$;

-- A snapshot from before a switch would write to the old index. This makes that a serialization
-- failure. It has the owner's rights, since a restricted role may write but not lock this row.
CREATE OR REPLACE FUNCTION slosh._check_snapshot(collection_id integer)
RETURNS void LANGUAGE plpgsql SECURITY DEFINER SET search_path FROM CURRENT AS $$
BEGIN
    PERFORM FROM slosh.collections c WHERE c.id = collection_id FOR SHARE;
END $$;

-- Returns the collection as it stands until this transaction ends, or NULLs if it is gone.
CREATE OR REPLACE FUNCTION slosh._lock_for_write(collection_id integer)
RETURNS slosh.collections LANGUAGE plpgsql AS $$
DECLARE
    collection slosh.collections;
BEGIN
    PERFORM pg_advisory_xact_lock_shared(slosh._lock_class('write'), collection_id),
            set_config('slosh.focus', collection_id::text, true);
    SELECT * INTO collection FROM slosh.collections c WHERE c.id = collection_id;
    IF collection.unit IS NULL THEN
        -- First writes take turns, since one of them fixes the origin.
        PERFORM FROM slosh.collections c WHERE c.id = collection_id FOR UPDATE;
        SELECT * INTO collection FROM slosh.collections c WHERE c.id = collection_id;
    ELSIF current_setting('transaction_isolation') <> 'read committed' THEN
        PERFORM slosh._check_snapshot(collection_id);
    END IF;
    RETURN collection;
END $$;

CREATE OR REPLACE FUNCTION slosh._writable(name text)
RETURNS slosh.collections LANGUAGE plpgsql AS $$
DECLARE
    collection slosh.collections := slosh._lock_for_write((slosh._collection(name)).id);
BEGIN
    IF collection.id IS NULL THEN
        RAISE no_data_found USING MESSAGE = 'there is no collection ' || slosh._quoted(name);
    END IF;
    RETURN collection;
END $$;

CREATE OR REPLACE FUNCTION slosh._note_written(collection_id integer, keys text[])
RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    IF NOT pg_try_advisory_xact_lock_shared(slosh._lock_class('rebuild'), collection_id) THEN
        INSERT INTO slosh.backlog (collection_id, keys) VALUES (collection_id, keys);
    END IF;
END $$;
