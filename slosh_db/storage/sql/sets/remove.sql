-- Removing sets, indexes and collections.

CREATE OR REPLACE FUNCTION slosh._delete_bucket_rows(index_id integer, keys text[])
RETURNS void LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
#variable_conflict use_variable
BEGIN
    -- "+ 0" keeps the planner off the indexes that start with index_id.
    DELETE FROM slosh.buckets b WHERE b.key = ANY (keys) AND b.index_id + 0 = index_id;
END $$;

-- Returns how many of the sets there were.
CREATE OR REPLACE FUNCTION slosh._remove(name text, keys text[])
RETURNS bigint LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
DECLARE
    collection slosh.collections := slosh._writable(name);
    gone text[] := '{}';
    more text[];
BEGIN
    -- A DELETE that waits for a bulk writer misses the row that it leaves, so look again.
    LOOP
        WITH erased AS (
            DELETE FROM slosh.sets s WHERE s.collection_id = collection.id AND s.key = ANY (keys)
            RETURNING s.key
        )
        SELECT array_agg(erased.key) INTO more FROM erased;
        gone := gone || more;
        EXIT WHEN cardinality(gone) = cardinality(keys);
        PERFORM FROM slosh.sets s WHERE s.collection_id = collection.id AND s.key = ANY (keys);
        EXIT WHEN NOT FOUND OR more IS NULL AND row_security_active('slosh.sets')
            AND slosh._restricted(collection.id);
    END LOOP;
    -- Only these keys are locked. Another may be in the middle of its first write.
    IF gone <> '{}' THEN
        IF collection.indexed_fields <> '{}' THEN
            PERFORM slosh._update_fields(collection, gone);
        END IF;
        DELETE FROM slosh.vectors v
        WHERE v.collection_id = collection.id AND v.key = ANY (gone)
          AND v.generation = collection.generation;
        PERFORM slosh._delete_bucket_rows(collection.index_id, gone),
                slosh._note_written(collection.id, gone), set_config('slosh.has_sets', '', true);
    END IF;
    RETURN cardinality(gone);
END $$;

CREATE OR REPLACE FUNCTION slosh.remove(collection text, keys text[])
RETURNS bigint LANGUAGE plpgsql AS $$
DECLARE
    target integer := (slosh._collection(collection)).id;
BEGIN
    IF slosh._restricted(target) THEN
        keys := ARRAY(SELECT key FROM unnest(keys) key WHERE slosh._may_change(target, key));
        PERFORM slosh._focus(target, keys);
    END IF;
    RETURN slosh._remove(collection, keys);
END $$;

COMMENT ON FUNCTION slosh.remove(text, text[]) IS
    'Removes the sets with these keys. Returns how many there were.';

CREATE OR REPLACE FUNCTION slosh.remove(collection text, key text)
RETURNS bigint LANGUAGE plpgsql AS $$
DECLARE
    removed bigint := slosh.remove(collection, ARRAY[key]);
    listed text[];
    filter jsonb;
BEGIN
    -- A list or a filter that comes without a type is taken for text. Drivers send lists so.
    IF removed = 0 AND key LIKE '{%}' THEN
        BEGIN
            IF key ~ '^[{][[:space:]]*"[^"]*"[[:space:]]*:' THEN
                filter := key;
                PERFORM slosh._filter(filter);
            ELSE
                listed := key::text[];
            END IF;
        EXCEPTION WHEN data_exception OR program_limit_exceeded THEN
            RETURN 0;
        END;
        IF EXISTS (SELECT FROM slosh._matching_keys(slosh._collection(collection), filter, listed)) THEN
            RAISE invalid_parameter_value USING
                MESSAGE = format(
                    '%s is no key, but a %s', slosh._quoted(left(key, 80)),
                    CASE WHEN filter IS NULL THEN 'list of keys' ELSE 'filter' END),
                HINT = 'Write slosh.remove(collection, keys => ...) or (collection, filter => ...).';
        END IF;
    END IF;
    RETURN removed;
END $$;

COMMENT ON FUNCTION slosh.remove(text, text) IS 'Removes one set. Returns 1, or 0 if there was none.';

CREATE OR REPLACE FUNCTION slosh.remove(collection text, filter jsonb)
RETURNS bigint LANGUAGE plpgsql AS $$
DECLARE
    target slosh.collections := slosh._writable(collection);
    path jsonpath := slosh._filter(filter);
    keys text[];
BEGIN
    IF path IS NULL OR '{}'::jsonb @? path AND strpos(path::text, '@') = 0 THEN
        PERFORM slosh._refuse(
            'this filter tests no field, so it would delete every set. To do that, drop the collection');
    END IF;
    keys := ARRAY(SELECT slosh._matching_keys(target, filter, NULL));
    -- A set may change before it is locked, so the filter is tested again on its locked row.
    keys := ARRAY(
        SELECT key FROM unnest(keys) key WHERE slosh._lock_set(target.id, key) @? path ORDER BY key);
    RETURN slosh.remove(collection, keys);
END $$;

COMMENT ON FUNCTION slosh.remove(text, jsonb) IS
    'Removes the sets that match a filter, which must test a field. Returns how many there were.';

-- Deletes a collection's indexes whose ids are `below` that, or all of them.
CREATE OR REPLACE FUNCTION slosh._delete_indexes(collection_id integer, below integer)
RETURNS void LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
#variable_conflict use_variable
DECLARE
    ids integer[] := ARRAY(
        SELECT i.id FROM slosh.indexes i
        WHERE i.collection_id = collection_id AND (below IS NULL OR i.id < below));
BEGIN
    IF ids <> '{}' THEN
        DELETE FROM slosh.indexes i WHERE i.id = ANY (ids);
        DELETE FROM slosh.index_vectors m WHERE m.index_id = ANY (ids);
        DELETE FROM slosh.buckets b WHERE b.index_id = ANY (ids);
    END IF;
END $$;

-- Deletes the indexes and vectors from before the live ones. Later ones may be about to go live.
CREATE OR REPLACE FUNCTION slosh._clean_up(collection_id integer)
RETURNS void LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
DECLARE
    collection slosh.collections;
BEGIN
    PERFORM pg_advisory_xact_lock(slosh._lock_class('cleanup'), collection_id);
    SELECT * INTO collection FROM slosh.collections c WHERE c.id = collection_id;
    PERFORM slosh._delete_indexes(collection.id, coalesce(collection.index_id, 0));
    IF collection.generation > 0 THEN
        DELETE FROM slosh.vectors v
        WHERE v.collection_id = collection.id AND v.generation < collection.generation;
    END IF;
END $$;

CREATE OR REPLACE FUNCTION slosh.drop_collection(collection text, if_exists boolean DEFAULT false)
RETURNS boolean LANGUAGE plpgsql AS $$
DECLARE
    target integer;
BEGIN
    IF if_exists AND NOT EXISTS (SELECT FROM slosh.collections c WHERE c.name = collection) THEN
        RETURN false;
    END IF;
    target := (slosh._collection(collection)).id;
    PERFORM slosh.detach(collection);
    PERFORM pg_advisory_xact_lock(slosh._lock_class(name), target)
    FROM unnest('{rebuild,cleanup,write}'::text[]) name;
    PERFORM slosh._focus(target);
    DELETE FROM slosh.field_values f WHERE f.collection_id = target;
    DELETE FROM slosh.collections c WHERE c.id = target;
    DELETE FROM slosh.collection_arrays a WHERE a.collection_id = target;
    PERFORM slosh._delete_indexes(target, NULL);
    DELETE FROM slosh.vectors v WHERE v.collection_id = target;
    DELETE FROM slosh.sets s WHERE s.collection_id = target;
    DELETE FROM slosh.backlog b WHERE b.collection_id = target;
    RETURN true;
END $$;

COMMENT ON FUNCTION slosh.drop_collection(text, boolean) IS
    'Deletes a collection and its sets. A table that it followed keeps its rows. '
    'Returns whether there was one.';
