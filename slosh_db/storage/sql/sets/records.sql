-- Reading and counting stored sets, and changing their metadata.

CREATE OR REPLACE FUNCTION slosh._stored_set(collection_id integer, key text)
RETURNS slosh.sets LANGUAGE plpgsql STABLE SET search_path FROM CURRENT AS $$
#variable_conflict use_variable
DECLARE
    stored slosh.sets;
BEGIN
    SELECT * INTO stored FROM slosh.sets s WHERE s.collection_id = collection_id AND s.key = key;
    stored.points := slosh._given_points(stored.points, stored.points32, stored.points16);
    RETURN stored;
END $$;

-- The keys that the role may see and that match, of `among` or of all.
CREATE OR REPLACE FUNCTION slosh._matching_keys(
    collection slosh.collections, filter jsonb, among text[]
) RETURNS SETOF text LANGUAGE plpgsql STABLE SET search_path FROM CURRENT AS $$
DECLARE
    path jsonpath := slosh._filter(filter);
    candidates text[] := slosh._permitted(collection, among);
BEGIN
    IF candidates IS NULL THEN
        candidates := slosh._keys_by_fields(collection, filter, slosh._lookup_budget(collection));
    END IF;
    IF candidates IS NULL THEN
        RETURN QUERY SELECT * FROM slosh._scanned_keys(collection, path);
    ELSE
        RETURN QUERY SELECT v.key FROM slosh.vectors v
        WHERE v.collection_id = collection.id AND v.key = ANY (candidates)
          AND v.generation = collection.generation AND (path IS NULL OR v.metadata @? path);
    END IF;
END $$;

CREATE OR REPLACE FUNCTION slosh._scanned_keys(collection slosh.collections, path jsonpath)
RETURNS SETOF text LANGUAGE plpgsql STABLE
SET plan_cache_mode = force_custom_plan SET enable_seqscan = on SET enable_bitmapscan = on AS $$
BEGIN
    RETURN QUERY SELECT v.key FROM slosh.vectors v
    WHERE v.collection_id = collection.id AND v.generation = collection.generation
      AND (path IS NULL OR v.metadata @? path);
END $$;

CREATE OR REPLACE FUNCTION slosh._sets_by_key(collection_id integer, keys text[])
RETURNS TABLE (key text, points bytea, metadata text, weights bytea)
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT AS $$
DECLARE
    collection slosh.collections;
    permitted text[];
BEGIN
    SELECT * INTO collection FROM slosh.collections c WHERE c.id = collection_id;
    permitted := slosh._permitted(collection, keys);
    RETURN QUERY
    SELECT s.key, slosh._sent_points(s.points, s.points32, s.points16, collection.dim),
           s.metadata::text, array_send(s.weights)
    FROM slosh.sets s
    WHERE s.collection_id = collection.id AND s.key = ANY (permitted);
END $$;

CREATE OR REPLACE FUNCTION slosh.count(collection text, filter jsonb DEFAULT NULL)
RETURNS bigint LANGUAGE plpgsql STABLE AS $$
DECLARE
    target slosh.collections := slosh._collection(collection);
    path jsonpath := slosh._filter(filter);
BEGIN
    IF path IS NULL AND NOT slosh._restricted(target.id) THEN
        RETURN (SELECT count(*) FROM slosh.sets s WHERE s.collection_id = target.id);
    END IF;
    RETURN (SELECT count(*) FROM slosh._matching_keys(target, filter, NULL));
END $$;

COMMENT ON FUNCTION slosh.count(text, jsonb) IS 'How many sets match the filter, or are there.';

CREATE OR REPLACE FUNCTION slosh.records(collection text, filter jsonb DEFAULT NULL)
RETURNS TABLE (key text, points float8[], metadata jsonb, weights float8[])
LANGUAGE plpgsql STABLE AS $$
DECLARE
    target slosh.collections := slosh._collection(collection);
    keys text[] := ARRAY(SELECT slosh._matching_keys(target, filter, NULL));
BEGIN
    RETURN QUERY
    SELECT s.key, slosh._given_points(s.points, s.points32, s.points16), s.metadata, s.weights
    FROM slosh.sets s WHERE s.collection_id = target.id AND s.key = ANY (keys) ORDER BY s.key;
END $$;

COMMENT ON FUNCTION slosh.records(text, jsonb) IS 'The sets that match the filter, in key order.';

-- Locks a set's row, and returns its metadata, or NULL if there is no such set.
CREATE OR REPLACE FUNCTION slosh._lock_set(collection_id integer, key text)
RETURNS jsonb LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    stored jsonb;
BEGIN
    -- Waiting for a bulk writer misses the row that it leaves, so look again.
    FOR attempt IN 1..100 LOOP
        SELECT s.metadata INTO stored FROM slosh.sets s
        WHERE s.collection_id = collection_id AND s.key = key FOR UPDATE;
        EXIT WHEN FOUND;
        PERFORM FROM slosh.sets s WHERE s.collection_id = collection_id AND s.key = key;
        EXIT WHEN NOT FOUND OR slosh._restricted(collection_id);
    END LOOP;
    RETURN stored;
END $$;

-- Returns whether there is such a set.
CREATE OR REPLACE FUNCTION slosh._merge_metadata(collection slosh.collections, key text, fields jsonb)
RETURNS boolean LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
    merged jsonb := slosh._lock_set(collection.id, key) || fields;
    writer bigint := pg_current_xact_id()::text;
BEGIN
    IF merged IS NULL THEN
        RETURN false;
    END IF;
    PERFORM slosh._check_object(merged, 'the metadata of set ' || slosh._quoted(key));
    UPDATE slosh.sets s SET metadata = merged WHERE s.collection_id = collection.id AND s.key = key;
    IF collection.indexed_fields <> '{}' THEN
        PERFORM slosh._update_fields(collection, ARRAY[key]);
    END IF;
    UPDATE slosh.vectors v SET metadata = merged
    WHERE v.collection_id = collection.id AND v.key = key AND v.generation = collection.generation;
    -- The vector has a new ctid, which clients learn through its bucket rows.
    UPDATE slosh.buckets b SET written = writer
    WHERE b.key = key AND b.index_id + 0 = collection.index_id;
    PERFORM slosh._note_written(collection.id, ARRAY[key]);
    RETURN true;
END $$;

CREATE OR REPLACE FUNCTION slosh.update_metadata(collection text, key text, metadata jsonb)
RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    target slosh.collections := slosh._writable(collection);
BEGIN
    PERFORM slosh._check_key(key), slosh._check_may_change(target, key), slosh._check_object(
        coalesce(metadata, 'null'), 'the metadata of set ' || slosh._quoted(key));
    IF NOT slosh._merge_metadata(target, key, metadata) THEN
        PERFORM slosh._no_such_set(collection, key);
    END IF;
END $$;

COMMENT ON FUNCTION slosh.update_metadata(text, text, jsonb) IS
    'Sets these fields of a set''s metadata, and keeps the others. The set is not embedded again.';
