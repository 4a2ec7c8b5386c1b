-- The ordered index on chosen metadata fields, which is the table slosh.field_values.
--
-- Each single value has a place there, a `number` and a `word`, in the order that filters compare
-- by. Unlike values may share a place, so whoever uses the index also tests the filter itself.
-- Lists and objects have no entry, and neither has a missing field.

CREATE OR REPLACE FUNCTION slosh._field_number(value jsonb)
RETURNS float8 LANGUAGE sql IMMUTABLE AS $$
    SELECT CASE WHEN jsonb_typeof(value) <> 'number' THEN 'Infinity'::float8
        WHEN abs(value::numeric) < 1e-300 THEN 0
        ELSE greatest(-1e300, least(1e300, value::numeric))::float8 END
$$;

CREATE OR REPLACE FUNCTION slosh._field_word(value jsonb)
RETURNS text LANGUAGE sql IMMUTABLE AS $$
    SELECT CASE WHEN jsonb_typeof(value) = 'number' THEN '' ELSE coalesce(left(value #>> '{}', 100), '') END
$$;

CREATE OR REPLACE FUNCTION slosh._field_entries(metadata jsonb, fields text[])
RETURNS TABLE (field text, number float8, word text) LANGUAGE sql IMMUTABLE AS $$
    SELECT name, slosh._field_number(metadata -> name), slosh._field_word(metadata -> name)
    FROM unnest(fields) name WHERE jsonb_typeof(metadata -> name) NOT IN ('array', 'object')
$$;

-- The names in order and each once, or NULL for NULL.
CREATE OR REPLACE FUNCTION slosh._checked_fields(fields text[])
RETURNS text[] LANGUAGE plpgsql STABLE STRICT AS $$
DECLARE
    name text;
BEGIN
    FOREACH name IN ARRAY fields LOOP
        IF (octet_length(name) BETWEEN 1 AND {NAME_BYTES}) IS NOT TRUE OR starts_with(name, '$') THEN
            PERFORM slosh._refuse(
                'a field''s name must have 1 to {NAME_BYTES} bytes, and no $ at its start, unlike %s',
                slosh._quoted(left(name, 80)));
        END IF;
    END LOOP;
    RETURN ARRAY(SELECT DISTINCT unnest(fields) COLLATE "C" ORDER BY 1);
END $$;

-- The fields that the next rebuild is to leave indexed.
CREATE OR REPLACE FUNCTION slosh._wanted_fields(collection slosh.collections)
RETURNS text[] LANGUAGE plpgsql STABLE SET search_path FROM CURRENT AS $$
DECLARE
    columns jsonb := (slosh._sources(collection)).options -> 'metadata';
BEGIN
    RETURN CASE WHEN collection.fields IS NULL AND columns IS NOT NULL
        THEN ARRAY(SELECT DISTINCT jsonb_array_elements_text(columns) COLLATE "C" ORDER BY 1)
        ELSE coalesce(collection.fields, collection.indexed_fields) END;
END $$;

-- An empty collection indexes its table's columns from the start. Any other waits for a rebuild.
CREATE OR REPLACE FUNCTION slosh._adopt_fields(collection slosh.collections, columns text[])
RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    wanted text[] := ARRAY(SELECT DISTINCT unnest(columns) COLLATE "C" ORDER BY 1);
BEGIN
    IF collection.fields IS NULL AND wanted <> collection.indexed_fields
       AND has_table_privilege('slosh.collections', 'UPDATE') AND slosh._is_empty(collection.id)
       AND (collection.unit IS NULL OR current_setting('transaction_isolation') = 'read committed')
       AND pg_try_advisory_xact_lock_shared(slosh._lock_class('rebuild'), collection.id)
       AND pg_try_advisory_xact_lock(slosh._lock_class('write'), collection.id)
       AND slosh._is_empty(collection.id)
    THEN
        UPDATE slosh.collections c SET indexed_fields = wanted, version = DEFAULT WHERE c.id = collection.id;
    END IF;
END $$;

-- Writers call this when they have changed slosh.sets, and slosh.vectors still has the old metadata.
-- At any other time it changes nothing. So it may have the owner's rights, which a restricted role
-- needs: that may not read the index at all.
CREATE OR REPLACE FUNCTION slosh._update_fields(collection slosh.collections, keys text[])
RETURNS void LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
#variable_conflict use_variable
DECLARE
    changed text[];
    before jsonb[];
    after jsonb[];
BEGIN
    IF row_security_active('slosh.field_values') THEN
        PERFORM slosh._update_fields_as_owner(collection.id, keys);
        RETURN;
    END IF;
    SELECT array_agg(key), array_agg(v.metadata), array_agg(s.metadata) INTO changed, before, after
    FROM (SELECT s.key, s.metadata FROM slosh.sets s
          WHERE s.collection_id = collection.id AND s.key = ANY (keys)) s
    FULL JOIN (SELECT v.key, v.metadata FROM slosh.vectors v
               WHERE v.collection_id = collection.id AND v.key = ANY (keys)
                 AND v.generation = collection.generation) v USING (key)
    WHERE s.metadata IS DISTINCT FROM v.metadata;

    IF array_remove(before, NULL) <> '{}' THEN
        DELETE FROM slosh.field_values f
        USING (SELECT t.key, e.* FROM (SELECT unnest(changed), unnest(before)) AS t (key, metadata),
                    slosh._field_entries(t.metadata, collection.indexed_fields) e OFFSET 0) e
        WHERE (f.collection_id, f.field, f.number, f.word, f.key) = (collection.id, e.field, e.number, e.word, e.key);
    END IF;
    INSERT INTO slosh.field_values (collection_id, field, number, word, key)
    SELECT collection.id, e.*, t.key FROM unnest(changed, after) AS t (key, metadata),
         slosh._field_entries(t.metadata, collection.indexed_fields) e
    ON CONFLICT DO NOTHING;
END $$;

CREATE OR REPLACE FUNCTION slosh._update_fields_as_owner(collection_id integer, keys text[])
RETURNS void LANGUAGE plpgsql SECURITY DEFINER SET search_path FROM CURRENT AS $$
BEGIN
    PERFORM slosh._update_fields(slosh._collection_by_id(collection_id), keys);
END $$;

-- Writes the entries of these fields anew, for these keys or with NULL for all. It reads all the
-- fields' entries, so it is for rebuilds and repairs.
CREATE OR REPLACE FUNCTION slosh._index_fields(collection_id integer, fields text[], keys text[])
RETURNS void LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
#variable_conflict use_variable
DECLARE
    batch record;
BEGIN
    IF fields = '{}' OR keys = '{}' THEN
        RETURN;
    END IF;
    PERFORM slosh._focus(collection_id);
    IF keys IS NULL THEN
        DELETE FROM slosh.field_values f WHERE f.collection_id = collection_id AND f.field = ANY (fields);
        keys := ARRAY(SELECT s.key FROM slosh.sets s WHERE s.collection_id = collection_id);
    ELSE
        DELETE FROM slosh.field_values f WHERE f.collection_id = collection_id AND f.field = ANY (fields)
          AND (f.key IN (SELECT unnest(keys))) IS TRUE;
    END IF;
    FOR start IN 1..cardinality(keys) BY 1000 LOOP
        SELECT array_agg(s.key) AS keys, array_agg(s.metadata) AS metadata INTO batch FROM slosh.sets s
        WHERE s.collection_id = collection_id AND s.key = ANY (keys[start:start + 999]);
        INSERT INTO slosh.field_values (collection_id, field, number, word, key)
        SELECT collection_id, e.*, t.key FROM unnest(batch.keys, batch.metadata) AS t (key, metadata),
             slosh._field_entries(t.metadata, fields) e;
    END LOOP;
END $$;

-- Where the user's choice is what is indexed already, it only needs to outlast a later attach.
CREATE OR REPLACE FUNCTION slosh._remember_fields(collection_id integer, chosen text[])
RETURNS void LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
BEGIN
    IF chosen IS NOT NULL THEN
        UPDATE slosh.collections c SET fields = chosen
        WHERE c.id = collection_id AND c.fields IS DISTINCT FROM chosen;
    END IF;
END $$;

-- Makes `indexed` the live fields, and remembers any that the user has `chosen`. Writers are shut out.
CREATE OR REPLACE FUNCTION slosh._switch_fields(collection_id integer, chosen text[], indexed text[])
RETURNS void LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
#variable_conflict use_variable
DECLARE
    dropped text[] := ARRAY(
        SELECT unnest(c.indexed_fields) FROM slosh.collections c WHERE c.id = collection_id
        EXCEPT SELECT unnest(indexed));
BEGIN
    chosen := slosh._checked_fields(chosen);
    UPDATE slosh.collections c SET fields = coalesce(chosen, c.fields), indexed_fields = indexed
    WHERE c.id = collection_id;
    IF dropped <> '{}' THEN
        PERFORM slosh._focus(collection_id);
        DELETE FROM slosh.field_values f WHERE f.collection_id = collection_id AND f.field = ANY (dropped);
    END IF;
END $$;

-- Those of these sets that lack an entry, and so could be missed by a filter.
CREATE OR REPLACE FUNCTION slosh._unindexed_keys(collection slosh.collections, keys text[], metadata jsonb[])
RETURNS SETOF text LANGUAGE plpgsql STABLE SET search_path FROM CURRENT AS $$
#variable_conflict use_variable
BEGIN
    PERFORM slosh._focus(collection.id);
    RETURN QUERY
    SELECT DISTINCT e.key
    FROM (SELECT t.key, e.* FROM (SELECT unnest(keys), unnest(metadata)) AS t (key, fields),
               slosh._field_entries(t.fields, collection.indexed_fields) e OFFSET 0) e
    LEFT JOIN slosh.field_values f
      ON (f.collection_id, f.field, f.number, f.word, f.key) = (collection.id, e.field, e.number, e.word, e.key)
    WHERE f.key IS NULL;
END $$;

-- Looking up more sets than this by their keys is slower than a scan. NULL without an index.
CREATE OR REPLACE FUNCTION slosh._lookup_budget(collection slosh.collections)
RETURNS bigint LANGUAGE plpgsql STABLE AS $$
DECLARE
    live integer := collection.index_id;
BEGIN
    RETURN (SELECT greatest({SCAN_BUDGET}, i.size / 4) FROM slosh.indexes i WHERE i.id = live);
END $$;

-- Whether a filter has only tests that the index serves. A wrong answer only costs time.
CREATE OR REPLACE FUNCTION slosh._fields_serve(collection slosh.collections, filter jsonb)
RETURNS boolean LANGUAGE sql IMMUTABLE AS $$
    SELECT filter - collection.indexed_fields = '{}' AND filter::text !~ '"\$(ne|nin|not|exists|contains)":'
$$;

-- The keys whose `field` may pass `test`. NULL if the index cannot tell, or they are `most` or more.
CREATE OR REPLACE FUNCTION slosh._keys_by_field(collection_id integer, field text, test jsonb, most bigint)
RETURNS text[] LANGUAGE plpgsql STABLE AS $$
#variable_conflict use_variable
DECLARE
    listed jsonb := CASE WHEN jsonb_typeof(test) <> 'object' THEN jsonb_build_array(test)
        WHEN test ? '$eq' THEN jsonb_build_array(test -> '$eq') ELSE test -> '$in' END;
    low jsonb := coalesce(test -> '$gte', test -> '$gt');
    high jsonb := coalesce(test -> '$lte', test -> '$lt');
    low_number float8 := slosh._field_number(coalesce(low, '-1e300'));
    high_number float8 := slosh._field_number(coalesce(high, '1e300'));
    low_word text := slosh._field_word(low);
    high_word text;
    value jsonb;
    keys text[] := '{}';
BEGIN
    IF NOT listed @? 'strict $[*] ? (@.type() == "array" || @.type() == "object")' THEN
        FOR value IN SELECT jsonb_array_elements(listed) LOOP
            low_number := slosh._field_number(value);
            low_word := slosh._field_word(value);
            keys := keys || ARRAY(
                SELECT f.key FROM slosh.field_values f
                WHERE f.collection_id = collection_id AND f.field = field AND f.number = low_number
                  AND f.word = low_word LIMIT most - cardinality(keys));
        END LOOP;
    ELSIF jsonb_typeof(coalesce(low, high)) = 'number' THEN
        keys := ARRAY(
            SELECT f.key FROM slosh.field_values f
            WHERE f.collection_id = collection_id AND f.field = field
              AND f.number BETWEEN low_number AND high_number LIMIT most);
    ELSIF jsonb_typeof(coalesce(low, high)) = 'string' THEN
        high_word := CASE WHEN high IS NULL THEN repeat(chr(1114111), 100) ELSE slosh._field_word(high) END;
        keys := ARRAY(
            SELECT f.key FROM slosh.field_values f
            WHERE f.collection_id = collection_id AND f.field = field AND f.number = 'Infinity'
              AND f.word BETWEEN low_word AND high_word LIMIT most);
    ELSE
        RETURN NULL;
    END IF;
    RETURN CASE WHEN most IS NULL OR cardinality(keys) < most THEN keys END;
END $$;

-- Keys among which are all that match a valid `filter`, or NULL as above. For an unrestricted role.
CREATE OR REPLACE FUNCTION slosh._keys_by_fields(collection slosh.collections, filter jsonb, most bigint)
RETURNS text[] LANGUAGE plpgsql STABLE AS $$
DECLARE
    term record;
    branch jsonb;
    keys text[];
    these text[];
    more text[];
BEGIN
    IF filter IS NULL OR collection.indexed_fields = '{}' THEN
        RETURN NULL;
    END IF;
    FOR term IN SELECT * FROM jsonb_each(filter) LOOP
        these := NULL;
        IF term.key = '$or' THEN
            these := '{}';
            FOR branch IN SELECT jsonb_array_elements(term.value) LOOP
                more := slosh._keys_by_fields(collection, branch, most - cardinality(these));
                these := CASE WHEN more IS NOT NULL THEN these || more END;
                EXIT WHEN these IS NULL;
            END LOOP;
        ELSIF term.key = '$and' THEN
            FOR branch IN SELECT jsonb_array_elements(term.value) LOOP
                these := slosh._common(these, slosh._keys_by_fields(collection, branch, most));
            END LOOP;
        ELSIF term.key = ANY (collection.indexed_fields) THEN
            these := slosh._keys_by_field(collection.id, term.key, term.value, most);
        END IF;
        keys := slosh._common(keys, these);
    END LOOP;
    RETURN keys;
END $$;
