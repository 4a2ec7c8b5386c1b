-- Comparing a collection with the table that it follows, and repairing it from there.

CREATE OR REPLACE FUNCTION slosh._mark_sets(collection_id integer, keys text[], attachment bigint)
RETURNS void LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
#variable_conflict use_variable
BEGIN
    UPDATE slosh.sets s SET attachment = attachment
    WHERE s.collection_id = collection_id AND s.key = ANY (keys)
      AND s.attachment IS DISTINCT FROM attachment;
END $$;

-- The keys of the sets that came from the attached table, and no longer have a row with points.
CREATE OR REPLACE FUNCTION slosh._orphans(collection text)
RETURNS text[] LANGUAGE plpgsql STABLE SET TimeZone = 'UTC' AS $$
DECLARE
    attached record := slosh._attachment(collection);
    keys text[];
BEGIN
    IF attached.source IS NULL THEN
        RETURN '{}';
    END IF;
    keys := slosh._attached_keys(collection, attached.options);
    IF keys <> '{}' THEN
        PERFORM slosh._check_unrestricted(collection, 'comparing it with its table');
        EXECUTE format(
            'SELECT ARRAY(SELECT unnest($1) EXCEPT SELECT key FROM (%s) r WHERE points IS NOT NULL)',
            slosh._rows_query(attached.source, attached.options))
        INTO keys USING keys;
    END IF;
    RETURN keys;
END $$;

CREATE OR REPLACE FUNCTION slosh._attached_keys(collection text, options jsonb)
RETURNS text[] LANGUAGE plpgsql STABLE SET search_path FROM CURRENT AS $$
DECLARE
    target integer := (slosh._collection(collection)).id;
    mark bigint := slosh._attachment_id(options);
BEGIN
    RETURN ARRAY(SELECT s.key FROM slosh.sets s WHERE s.collection_id = target AND s.attachment = mark);
END $$;

-- For a caller that has shut out the table's writers.
CREATE OR REPLACE FUNCTION slosh._remove_orphans(collection text)
RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    orphans text[] := slosh._orphans(collection);
BEGIN
    IF orphans <> '{}' THEN
        PERFORM slosh._remove(collection, orphans);
    END IF;
END $$;

-- Where a collection and its table differ. A problem of the whole table has the key ''.
CREATE OR REPLACE FUNCTION slosh._table_faults(collection text)
RETURNS TABLE (key text, problem text) LANGUAGE plpgsql STABLE SET TimeZone = 'UTC' AS $$
DECLARE
    target integer := (slosh._collection(collection)).id;
    attached record := slosh._attachment(collection);
    srids integer[];
    expected slosh.sets;
    stored slosh.sets;
BEGIN
    IF attached.source IS NULL THEN
        RETURN;
    END IF;
    key := '';
    problem := slosh._attachment_problem(attached.source, attached.options);
    IF problem IS NULL THEN
        srids := slosh._column_systems(attached.source, attached.options);
    END IF;
    IF srids <> '{}' THEN
        problem := slosh._system_problem(
            slosh._collection(collection),
            (slosh._column_kind(attached.source, attached.options ->> 'points')).home, srids);
    END IF;
    IF problem IS NOT NULL THEN
        RETURN NEXT;
        RETURN;
    END IF;
    RETURN QUERY
    SELECT '', format('trigger %I on %s is disabled', g.tgname, t.source)
    FROM slosh._triggers() t
    JOIN pg_trigger g ON g.tgrelid = t.source AND g.tgname IN (t.name, t.name || '_as_owner')
    WHERE t.options ->> 'collection' = collection AND g.tgenabled IN ('D', 'R');
    RETURN QUERY SELECT unnest(slosh._orphans(collection)), 'its row is gone from the table';

    FOR expected IN EXECUTE format(
        '%s WHERE t.%I IS NOT NULL', slosh._rows_query(attached.source, attached.options),
        attached.options ->> 'points')
    LOOP
        CONTINUE WHEN expected.points IS NULL; -- an empty geometry
        stored := slosh._stored_set(target, expected.key);
        key := coalesce(expected.key, '');
        problem := CASE
            WHEN stored.key IS NULL THEN 'its row has no set'
            WHEN (stored.points, stored.weights, stored.metadata) IS DISTINCT FROM
                 (expected.points[:][:], expected.weights[:], stored.metadata || expected.metadata)
                THEN 'it differs from its row'
        END;
        IF problem IS NOT NULL THEN
            RETURN NEXT;
        END IF;
    END LOOP;
END $$;

-- Makes these sets what their rows say. A row that cannot be stored is left for the user.
CREATE OR REPLACE FUNCTION slosh._repair_from_table(collection text, keys text[])
RETURNS void LANGUAGE plpgsql SET TimeZone = 'UTC' AS $$
DECLARE
    attached record := slosh._attachment(collection);
    key text;
    expected slosh.sets;
BEGIN
    -- A missing row cannot be locked by itself.
    EXECUTE format('LOCK %s IN SHARE MODE', attached.source);
    PERFORM slosh._adopt_system(slosh._collection(collection), attached.source, attached.options, true);
    FOREACH key IN ARRAY keys LOOP
        expected := slosh._row_as_set(attached.source, attached.options, key, '');
        BEGIN
            IF expected.points IS NULL THEN
                PERFORM slosh._remove(collection, ARRAY[key]);
            ELSE
                PERFORM slosh._put(collection, expected, true);
            END IF;
        EXCEPTION WHEN invalid_parameter_value THEN
            RAISE WARNING '%', SQLERRM;
        END;
    END LOOP;
END $$;
