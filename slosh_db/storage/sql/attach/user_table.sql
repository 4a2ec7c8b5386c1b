-- Finding the table that a collection follows, and reading its rows as sets.
--
-- The triggers are the only record of an attachment, so it follows the table through renames,
-- dumps and drops. Their one argument is a JSON object of options: the collection, the columns,
-- and an id that marks the sets which came from the table.

-- All our triggers. No search and no write reads this, as its cost grows with their number.
CREATE OR REPLACE FUNCTION slosh._triggers()
RETURNS TABLE (source regclass, name name, per_row boolean, inherited boolean, options jsonb)
LANGUAGE sql STABLE AS $$
    SELECT t.tgrelid::regclass, t.tgname, t.tgtype & 1 = 1, t.tgparentid <> 0,
           convert_from(rtrim(t.tgargs, decode('00', 'hex')), 'UTF8')::jsonb
    FROM pg_depend d, LATERAL (SELECT * FROM pg_trigger WHERE oid = d.objid OFFSET 0) t
    WHERE d.refclassid = 'pg_proc'::regclass AND d.refobjid = 'slosh._follow()'::regprocedure
      AND d.classid = 'pg_trigger'::regclass
      -- Any role can make a temporary table, which must not get a say in other sessions.
      AND NOT (SELECT pg_is_other_temp_schema(relnamespace) FROM pg_class WHERE oid = t.tgrelid)
$$;

-- The trigger for rows is a constraint trigger only because PostgreSQL has an index on those names.
CREATE OR REPLACE FUNCTION slosh._trigger_name(collection text)
RETURNS name LANGUAGE sql STABLE AS $$
    SELECT ('slosh_rows_' || left(encode(sha256(convert_to(collection, 'UTF8')), 'hex'), 16))::name
$$;

-- The tables that have a collection's trigger, which are one or none unless a table was cloned.
CREATE OR REPLACE FUNCTION slosh._sources(
    collection slosh.collections, OUT sources regclass[], OUT options jsonb
) LANGUAGE plpgsql STABLE AS $$
DECLARE
    wanted name := slosh._trigger_name(collection.name);
    argument bytea;
BEGIN
    SELECT array_agg(t.tgrelid), (array_agg(t.tgargs))[1] INTO sources, argument
    FROM pg_constraint c JOIN pg_trigger t ON t.tgconstraint = c.oid
    WHERE c.conname = wanted AND t.tgparentid = 0 AND t.tgfoid = 'slosh._follow()'::regprocedure
      AND NOT pg_is_other_temp_schema(c.connamespace);
    options := convert_from(rtrim(argument, '\x00'), 'UTF8');
    IF collection.old_triggers THEN
        SELECT array_agg(t.source), (array_agg(t.options))[1] INTO sources, options
        FROM slosh._triggers() t
        WHERE t.per_row AND NOT t.inherited AND t.options ->> 'collection' = collection.name;
    END IF;
END $$;

-- NULLs if the collection follows no table.
CREATE OR REPLACE FUNCTION slosh._attachment(collection text, OUT source regclass, OUT options jsonb)
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT AS $$
DECLARE
    stored slosh.collections;
    attached record;
BEGIN
    SELECT * INTO stored FROM slosh.collections c WHERE c.name = collection;
    stored.name := collection;
    attached := slosh._sources(stored);
    IF cardinality(attached.sources) > 1 THEN
        RAISE object_not_in_prerequisite_state USING
            MESSAGE = format('collection %s has triggers on several tables: %s',
                             slosh._quoted(collection), array_to_string(attached.sources, ', ')),
            HINT = 'Detach it, and attach the right table again.';
    END IF;
    source := attached.sources[1];
    options := attached.options;
END $$;

CREATE OR REPLACE FUNCTION slosh._attachment_id(options jsonb)
RETURNS bigint LANGUAGE sql IMMUTABLE AS $$
    SELECT coalesce((options ->> 'id')::bigint, 0)
$$;

CREATE OR REPLACE FUNCTION slosh._attached_columns(options jsonb)
RETURNS text[] LANGUAGE sql IMMUTABLE AS $$
    SELECT array_remove(ARRAY[options ->> 'key', options ->> 'points', options ->> 'weights'], NULL)
        || ARRAY(SELECT jsonb_array_elements_text(options -> 'metadata'))
$$;

CREATE OR REPLACE FUNCTION slosh._may_read(source regclass, options jsonb)
RETURNS boolean LANGUAGE plpgsql STABLE AS $$
BEGIN
    IF NOT has_schema_privilege((SELECT relnamespace FROM pg_class WHERE oid = source), 'USAGE') THEN
        RETURN false;
    ELSIF has_table_privilege(source, 'SELECT') THEN
        RETURN true;
    END IF;
    RETURN true = ALL (
        SELECT has_column_privilege(source, name, 'SELECT') FROM unnest(slosh._attached_columns(options)) name);
END $$;

-- The unique index that makes a column a key, and how SQL finds a key through it. Under
-- row-level security only a leakproof operator can use an index, as those of the usual types are.
CREATE OR REPLACE FUNCTION slosh._key_index(
    source regclass, key_column text, OUT immediate boolean, OUT type text, OUT equals text,
    OUT leakproof_type text
) LANGUAGE plpgsql STABLE AS $$
BEGIN
    SELECT i.indimmediate, format_type(a.atttypid, -1),
           format('OPERATOR(%s.=)', c.opcnamespace::regnamespace),
           CASE WHEN c.opcdefault AND c.opcintype = ANY (
               '{int2,int4,int8,text,bpchar,uuid,bytea,date,timestamp,timestamptz}'::regtype[])
           THEN format_type(c.opcintype, -1) END
    INTO immediate, type, equals, leakproof_type
    FROM pg_index i
    JOIN pg_attribute a ON a.attrelid = i.indrelid AND a.attnum = i.indkey[0]
    JOIN pg_opclass c ON c.oid = i.indclass[0]
    WHERE i.indrelid = source AND i.indisunique AND i.indisvalid AND i.indnkeyatts = 1
      AND i.indpred IS NULL AND a.attname = key_column
    ORDER BY i.indimmediate DESC, c.opcdefault DESC;
END $$;

-- The table for a FROM clause: with its partitions, but without children by inheritance.
CREATE OR REPLACE FUNCTION slosh._own_rows(source regclass)
RETURNS text LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN concat((SELECT 'ONLY ' FROM pg_class WHERE oid = source AND relkind <> 'p'), source);
END $$;

-- A select list that gives a row `t` in the shape of slosh.sets. `type` is from slosh._column_kind.
CREATE OR REPLACE FUNCTION slosh._set_columns(type record, options jsonb)
RETURNS text LANGUAGE plpgsql STABLE AS $$
DECLARE
    dim integer := CASE WHEN type.kind IN ('geometry', 'geography')
        THEN (slosh._collection(options ->> 'collection')).dim END;
BEGIN
    RETURN format(
        'NULL::integer AS collection_id, t.%I::text COLLATE "C" AS key, '
        'jsonb_build_object(%s) AS metadata, %s AS points, %s::float8[] AS weights, '
        '%s::bigint AS attachment, NULL::real[] AS points32, NULL::timestamptz AS stored_at, '
        'NULL::bytea AS points16',
        options ->> 'key',
        (SELECT string_agg(format('%L, t.%I', name, name), ', ')
         FROM jsonb_array_elements_text(options -> 'metadata') name),
        slosh._points_sql(type, 't.' || quote_ident(options ->> 'points'), dim),
        coalesce('t.' || quote_ident(options ->> 'weights'), 'NULL'),
        slosh._attachment_id(options));
END $$;

CREATE OR REPLACE FUNCTION slosh._rows_query(source regclass, options jsonb)
RETURNS text LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN format(
        'SELECT %s FROM %s t', slosh._set_columns(slosh._column_kind(source, options ->> 'points'), options),
        slosh._own_rows(source));
END $$;

-- The set that the table holds under a key now. Its points are NULL if there is none.
CREATE OR REPLACE FUNCTION slosh._row_as_set(source regclass, options jsonb, key text, locking text)
RETURNS slosh.sets LANGUAGE plpgsql SET TimeZone = 'UTC' AS $$
DECLARE
    index record := slosh._key_index(source, options ->> 'key');
    through_index text;
    result slosh.sets;
BEGIN
    IF index.type IS NOT NULL THEN
        through_index := format('AND t.%I %s $1::%s', options ->> 'key', index.equals, index.type);
    END IF;
    -- Equal keys may differ as text, as 1.0 and 1.00 do.
    EXECUTE format(
        '%s WHERE t.%I::text COLLATE "C" = $1 %s ORDER BY t.%I IS NULL LIMIT 1 %s',
        slosh._rows_query(source, options), options ->> 'key', through_index, options ->> 'points',
        locking)
    INTO result USING key;
    RETURN result;
EXCEPTION WHEN data_exception OR check_violation THEN
    RETURN result;  -- the key's type cannot hold this text
END $$;

-- The next `size` rows after the key `after`, for a bulk load. The lock keeps a row's own trigger
-- from being overtaken by an older copy of the row.
CREATE OR REPLACE FUNCTION slosh._table_page(collection text, after text, size integer)
RETURNS SETOF slosh.sets LANGUAGE plpgsql SET TimeZone = 'UTC' AS $$
DECLARE
    attached record := slosh._attachment(collection);
    key_column text := attached.options ->> 'key';
    index record := slosh._key_index(attached.source, key_column);
    -- Operators of the key's own type, which may be an extension's.
    following text := CASE WHEN after IS NULL THEN format('t.%I IS NOT NULL', key_column)
        ELSE format('t.%I %s $1::%s', key_column, replace(index.equals, '.=)', '.>)'), index.type) END;
    last slosh.sets;
BEGIN
    IF attached.source IS NULL THEN
        PERFORM slosh._refuse('collection %s is not attached to a table', slosh._quoted(collection));
    END IF;
    EXECUTE format(
        'SELECT key::text FROM (SELECT t.%I FROM %s t WHERE %s ORDER BY 1 LIMIT $2) AS page (key) '
        'ORDER BY page.key DESC LIMIT 1', key_column, slosh._own_rows(attached.source), following)
    INTO last.key USING after, size;
    IF last.key IS NOT NULL THEN
        RETURN QUERY EXECUTE format(
            '%s WHERE %s AND t.%I %s $2::%s AND t.%I IS NOT NULL FOR SHARE',
            slosh._rows_query(attached.source, attached.options), following, key_column,
            replace(index.equals, '.=)', '.<=)'), index.type, attached.options ->> 'points')
        USING after, last.key;
        RETURN NEXT last;  -- a last row without points tells where the page ended
    END IF;
END $$;
