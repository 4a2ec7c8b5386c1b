-- Writing from SQL, and the locks that all writers and rebuilds follow.
--
-- Each collection has advisory locks, held until the transaction ends:
--   write    Writers share it. A rebuild takes it alone for its switch, as does a drop.
--   rebuild  A rebuild holds it throughout. Writers share it if they can; those that cannot
--            note their keys in the backlog.
--   cleanup    Whoever deletes old generations holds it.

CREATE OR REPLACE FUNCTION slosh._lock_class(name text)
RETURNS integer LANGUAGE sql IMMUTABLE AS $$
    SELECT 1936486144 + array_position('{write,rebuild,cleanup}'::text[], name)
$$;

-- Returns the collection as it stands until this transaction ends, or NULLs if it is gone.
CREATE OR REPLACE FUNCTION slosh._begin_write(collection_id integer)
RETURNS slosh.collections LANGUAGE plpgsql AS $$
DECLARE
    home slosh.collections;
BEGIN
    PERFORM pg_advisory_xact_lock_shared(slosh._lock_class('write'), collection_id);
    SELECT * INTO home FROM slosh.collections c WHERE c.id = collection_id;
    IF home.unit IS NULL THEN
        -- First writes take turns, since one of them fixes the origin.
        SELECT * INTO home FROM slosh.collections c WHERE c.id = collection_id FOR UPDATE;
    ELSIF current_setting('transaction_isolation') <> 'read committed' THEN
        -- A snapshot from before a switch would file sets in the old generation. This makes it
        -- a serialization failure.
        PERFORM FROM slosh.collections c WHERE c.id = collection_id FOR SHARE;
    END IF;
    RETURN home;
END $$;

CREATE OR REPLACE FUNCTION slosh._writable(collection text)
RETURNS slosh.collections LANGUAGE plpgsql AS $$
DECLARE
    home slosh.collections := slosh._begin_write((slosh._collection(collection)).id);
BEGIN
    IF home.id IS NULL THEN
        RAISE no_data_found USING MESSAGE = 'there is no collection ' || slosh._quoted(collection);
    END IF;
    RETURN home;
END $$;

CREATE OR REPLACE FUNCTION slosh._note_written(collection_id integer, keys text[])
RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    IF NOT pg_try_advisory_xact_lock_shared(slosh._lock_class('rebuild'), collection_id) THEN
        INSERT INTO slosh.backlog (collection_id, keys) VALUES (collection_id, keys);
    END IF;
END $$;

CREATE OR REPLACE FUNCTION slosh._delete_bucket_rows(index_id integer, keys text[])
RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    -- "+ 0" keeps the planner off the indexes that start with index_id.
    DELETE FROM slosh.buckets b WHERE b.key = ANY (keys) AND b.index_id + 0 = _delete_bucket_rows.index_id;
END $$;

-- Returns how many of the sets there were.
CREATE OR REPLACE FUNCTION slosh._erase(collection_id integer, index_id integer, keys text[])
RETURNS bigint LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    gone text[] := '{}';
BEGIN
    -- A DELETE that waits for a bulk writer misses the row that it leaves, so look again.
    LOOP
        WITH erased AS (
            DELETE FROM slosh.sets s WHERE s.collection_id = collection_id AND s.key = ANY (keys)
            RETURNING s.key
        )
        SELECT gone || array_agg(erased.key) INTO gone FROM erased;
        EXIT WHEN cardinality(gone) = cardinality(keys);
        PERFORM FROM slosh.sets s WHERE s.collection_id = collection_id AND s.key = ANY (keys);
        EXIT WHEN NOT FOUND;
    END LOOP;
    -- Only these keys are locked. Another may be in the middle of its first write.
    IF gone <> '{}' THEN
        DELETE FROM slosh.vectors v WHERE v.collection_id = collection_id AND v.key = ANY (gone);
        PERFORM slosh._delete_bucket_rows(index_id, gone), slosh._note_written(collection_id, gone);
    END IF;
    RETURN cardinality(gone);
END $$;

-- Fixes the origin at a collection's first set, and returns the unit. See catalog/encoder.py.
CREATE OR REPLACE FUNCTION slosh._fix_origin(home slosh.collections, wide float8[])
RETURNS float8 LANGUAGE plpgsql AS $$
DECLARE
    size float8 := (SELECT max(abs(x)) FROM unnest(wide) x);
    fixed float8 := CASE
        WHEN size = 0 OR size BETWEEN 1e-9 AND 1e12 THEN 1
        ELSE 2 ^ (floor(ln(size) / ln(2::float8)) + CASE WHEN size < 1 THEN 20 ELSE -20 END) END;
BEGIN
    IF home.embedding ->> 'reference' IS NOT NULL THEN
        wide := array_fill(0::float8, ARRAY[cardinality(wide)]);
    END IF;
    INSERT INTO slosh.collection_arrays VALUES (home.id, 'origin', wide);
    UPDATE slosh.collections c SET unit = fixed WHERE c.id = home.id;
    RETURN fixed;
END $$;

CREATE OR REPLACE FUNCTION slosh.put(
    collection text, key text, points float8[], metadata jsonb DEFAULT NULL,
    weights float8[] DEFAULT NULL
) RETURNS void LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    home slosh.collections := slosh._writable(collection);
    subject text := 'set ' || slosh._quoted(key);
    writer bigint := pg_current_xact_id()::text;
    wide float8[];
    embedding vector;
    index slosh.indexes;
    hashed record;
    probed record;
    code bigint;
BEGIN
    metadata := coalesce(metadata, '{}');
    PERFORM slosh._check_key(key), slosh._check_object(metadata, 'the metadata of ' || subject);
    wide := slosh._embedding(home, points, weights, subject);
    IF home.unit IS NULL THEN
        home.unit := slosh._fix_origin(home, wide);
    END IF;
    embedding := slosh._stored_form(home.id, home.unit, wide, subject);

    -- The slices make the arrays start at 1.
    INSERT INTO slosh.sets VALUES (home.id, key, metadata, points[:][:], weights[:])
    ON CONFLICT ON CONSTRAINT sets_pkey DO UPDATE
    SET metadata = excluded.metadata, points = excluded.points, weights = excluded.weights;
    INSERT INTO slosh.vectors VALUES (home.id, key, metadata, embedding)
    ON CONFLICT ON CONSTRAINT vectors_pkey DO UPDATE
    SET metadata = excluded.metadata, embedding = excluded.embedding;
    PERFORM slosh._note_written(home.id, ARRAY[key]);

    IF home.index_id IS NOT NULL THEN
        SELECT * INTO index FROM slosh.indexes i WHERE i.id = home.index_id;
        hashed := slosh._sketch(index, embedding);
        probed := slosh._probes(
            index, hashed.sketch, hashed.functions,
            coalesce((index.settings -> 'tables')::integer, 1));
        PERFORM slosh._delete_bucket_rows(index.id, ARRAY[key]);
        FOREACH code IN ARRAY probed.codes LOOP
            INSERT INTO slosh.buckets
            VALUES (key, index.id, code, writer, hashed.sketch, hashed.signature);
        END LOOP;
    END IF;
END $$;

CREATE OR REPLACE FUNCTION slosh.remove(collection text, keys text[])
RETURNS bigint LANGUAGE plpgsql AS $$
DECLARE
    home slosh.collections := slosh._writable(collection);
BEGIN
    RETURN slosh._erase(home.id, home.index_id, keys);
END $$;

CREATE OR REPLACE FUNCTION slosh.remove(collection text, key text)
RETURNS bigint LANGUAGE sql AS $$
    SELECT slosh.remove(collection, ARRAY[key])
$$;
