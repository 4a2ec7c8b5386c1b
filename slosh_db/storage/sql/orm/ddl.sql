-- The collections of an ORM's set columns. slosh_db/orm_shared/ddl.py makes and drops them.

-- The options of each collection that follows a table.
CREATE OR REPLACE FUNCTION slosh._followers(source regclass)
RETURNS SETOF jsonb LANGUAGE sql STABLE AS $$
    SELECT convert_from(rtrim(t.tgargs, decode('00', 'hex')), 'UTF8')::jsonb FROM pg_trigger t
    WHERE t.tgrelid = source AND t.tgfoid = 'slosh._follow()'::regprocedure AND t.tgtype & 1 = 1
    OFFSET 0
$$;

-- The name of a set column's collection. A model declares one name, and where each tenant's schema
-- has the table, the schema's name comes before it. NULL if no such collection follows the table.
CREATE OR REPLACE FUNCTION slosh._column_collection(source regclass, declared text)
RETURNS text LANGUAGE plpgsql STABLE SET search_path FROM CURRENT AS $$
BEGIN
    RETURN (
        SELECT name FROM (SELECT options ->> 'collection' FROM slosh._followers(source) options) AS t (name)
        WHERE name = declared OR right(name, length(declared) + 1) = '.' || declared
        ORDER BY length(name) LIMIT 1);
END $$;

-- The same for a column that no model declares, and that has been attached by hand or by a migration.
CREATE OR REPLACE FUNCTION slosh._follower_of(source regclass, points_column text, key_column text)
RETURNS text LANGUAGE plpgsql STABLE SET search_path FROM CURRENT AS $$
DECLARE
    names text[] := ARRAY(
        SELECT options ->> 'collection' FROM slosh._followers(source) options
        WHERE options ->> 'points' = points_column AND options ->> 'key' = key_column ORDER BY 1);
BEGIN
    IF names = '{}' THEN
        RAISE no_data_found USING HINT = 'Attach it with slosh.attach, attach_column or AttachField.',
            MESSAGE = format(
            'no collection follows column %s of %s by its primary key', slosh._quoted(points_column), source);
    ELSIF cardinality(names) > 1 THEN
        PERFORM slosh._refuse(
            'several collections follow column %s: %s. Search one of them by its name, in SQL or Python',
            slosh._quoted(points_column), array_to_string(names, ', '));
    END IF;
    RETURN names[1];
END $$;

-- The name for a new set column's collection. `per_schema` asks for a tenant's own, which it also
-- gets if the plain name serves this table's namesake in another schema.
CREATE OR REPLACE FUNCTION slosh._new_column_collection(
    source regclass, declared text, per_schema boolean
) RETURNS text LANGUAGE plpgsql STABLE SET search_path FROM CURRENT AS $$
DECLARE
    taken_by regclass := (slosh._attachment(declared)).source;
BEGIN
    RETURN (
        SELECT CASE WHEN per_schema OR t.relname = (SELECT relname FROM pg_class WHERE oid = taken_by)
            THEN n.nspname || '.' || declared ELSE declared END
        FROM pg_class t JOIN pg_namespace n ON n.oid = t.relnamespace WHERE t.oid = source);
END $$;

-- What a model declared is the comment on the trigger. A refit changes the collection, and must not
-- look like a change of the model.
CREATE OR REPLACE FUNCTION slosh._declare(collection text, declaration text)
RETURNS void LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
BEGIN
    EXECUTE format(
        'COMMENT ON TRIGGER %I ON %s IS %L', t.name, t.source, 'Declared as ' || declaration)
    FROM slosh._triggers() t
    WHERE t.per_row AND NOT t.inherited AND t.options ->> 'collection' = collection;
END $$;

-- Each collection as JSON, with any table that it follows and what its model declared.
CREATE OR REPLACE FUNCTION slosh._described(only_name text)
RETURNS SETOF text LANGUAGE plpgsql STABLE SET search_path FROM CURRENT AS $$
DECLARE
    one slosh.collections;
    chosen slosh.collections[];
BEGIN
    -- Citus cannot hand a whole row of its tables to a function.
    FOR one IN SELECT * FROM slosh.collections WHERE only_name IS NULL OR name = only_name LOOP
        chosen := chosen || one;
    END LOOP;
    RETURN QUERY
    SELECT json_build_object(
        'name', c.name, 'dim', c.dim, 'preset', c.preset, 'normalize', c.normalize,
        'embedding', c.embedding, 'hashing', c.hashing, 'refitted', c.generation > 0,
        'fields', slosh._wanted_fields(c),
        'source', t.source::oid::bigint, 'schema', n.nspname, 'table', r.relname, 'columns', t.options,
        'declared', substring(obj_description(g.oid, 'pg_trigger') FROM '^Declared as (\{.*\})$')::json
    )::text
    FROM unnest(chosen) c
    LEFT JOIN slosh._triggers() t ON t.per_row AND NOT t.inherited AND t.options ->> 'collection' = c.name
    LEFT JOIN pg_trigger g ON g.tgrelid = t.source AND g.tgname = t.name
    LEFT JOIN pg_class r ON r.oid = t.source
    LEFT JOIN pg_namespace n ON n.oid = r.relnamespace
    ORDER BY c.id;
END $$;

-- How many sets were stored directly, and not copied from a table.
CREATE OR REPLACE FUNCTION slosh._count_direct_sets(collection text)
RETURNS bigint LANGUAGE plpgsql STABLE SET search_path FROM CURRENT AS $$
DECLARE
    target integer := (slosh._collection(collection)).id;
BEGIN
    RETURN (SELECT count(*) FROM slosh.sets s WHERE s.collection_id = target AND s.attachment IS NULL);
END $$;

-- Whether a background build has work to do, and whether one is at it. NULLs if the collection is gone.
CREATE OR REPLACE FUNCTION slosh._upkeep_state(
    collection_id integer, name text, OUT due boolean, OUT under_way boolean
) LANGUAGE plpgsql STABLE SET search_path FROM CURRENT AS $$
#variable_conflict use_variable
DECLARE
    collection slosh.collections;
BEGIN
    SELECT * INTO collection FROM slosh.collections c WHERE c.id = collection_id AND c.name = name;
    IF FOUND THEN
        SELECT d.refit OR d.rebuild OR d.fields INTO due
        FROM slosh._due(collection, slosh._learns_in_sql(collection.embedding)) d;
        under_way := EXISTS (SELECT FROM slosh._rebuilders(collection_id));
    END IF;
END $$;

CREATE OR REPLACE FUNCTION slosh._rebuilders(collection_id integer)
RETURNS SETOF integer LANGUAGE sql AS $$
    SELECT l.pid FROM pg_locks l JOIN pg_database d ON d.oid = l.database
    WHERE l.locktype = 'advisory' AND l.classid = slosh._lock_class('rebuild')::oid
      AND l.objid = collection_id::oid AND l.objsubid = 2 AND l.mode = 'ExclusiveLock' AND l.granted
      AND d.datname = current_database()
$$;

-- Takes the rebuild lock for a drop. A background build of this collection is ended rather than
-- waited for, where the role may do so.
CREATE OR REPLACE FUNCTION slosh._end_background_build(collection_id integer)
RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    WHILE NOT pg_try_advisory_xact_lock(slosh._lock_class('rebuild'), collection_id) LOOP
        PERFORM pg_stat_clear_snapshot();
        PERFORM pg_terminate_backend(a.pid) FROM pg_stat_activity a
        WHERE a.pid IN (SELECT slosh._rebuilders(collection_id))
          AND a.application_name = '{BACKGROUND_NAME}';
        EXIT WHEN NOT FOUND;
        PERFORM pg_sleep(0.01);
    END LOOP;
EXCEPTION WHEN insufficient_privilege THEN
    RETURN;
END $$;

-- Drops an attached collection. If it has sets that its table did not write, it stays with just
-- those. Returns how many they are.
CREATE OR REPLACE FUNCTION slosh._drop_column_collection(collection text)
RETURNS bigint LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
DECLARE
    target integer := (slosh._collection(collection)).id;
    options jsonb := (slosh._attachment(collection)).options;
    mark bigint := slosh._attachment_id(options);
    others bigint;
BEGIN
    PERFORM slosh.detach(collection), slosh._end_background_build(target);
    PERFORM pg_advisory_xact_lock(slosh._lock_class(name), target)
    FROM unnest('{rebuild,cleanup,write}'::text[]) name;
    SELECT count(*) INTO others FROM slosh.sets s
    WHERE s.collection_id = target AND s.attachment IS DISTINCT FROM mark;
    IF others = 0 THEN
        PERFORM slosh.drop_collection(collection);
    ELSE
        PERFORM slosh._remove(collection, slosh._attached_keys(collection, options));
    END IF;
    RETURN others;
END $$;
