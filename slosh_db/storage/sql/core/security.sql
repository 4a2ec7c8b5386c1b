-- Row-level security. A collection is "restricted" for a role if the table that it follows has
-- policies that apply to that role. The role then sees a set only if it sees the set's row, and
-- changes it only if it may update that row. The table is asked each time, with the role's own
-- rights and settings. The functions enforce this, and schema/policies.sql does so for the tables.
--
-- Those policies cannot tell which collection a statement is about, and asking about all of them
-- takes time by their number. So the functions leave a hint, the "focus": a collection, and for a
-- restricted one the keys that they are about to read. A policy verifies the hint and tries it
-- first, so a wrong one only costs time.

CREATE OR REPLACE FUNCTION slosh._focus(collection_id integer, keys text[] DEFAULT NULL)
RETURNS text LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN set_config('slosh.focus', collection_id::text, true)
        || set_config('slosh.focus_keys', coalesce(keys::text, ''), true);
END $$;

-- NULLs if there is none.
CREATE OR REPLACE FUNCTION slosh._collection_by_id(wanted integer)
RETURNS slosh.collections LANGUAGE plpgsql STABLE AS $$
DECLARE
    collection slosh.collections;
BEGIN
    SELECT * INTO collection FROM slosh.collections c WHERE c.id = wanted;
    RETURN collection;
END $$;

CREATE OR REPLACE FUNCTION slosh._focused()
RETURNS slosh.collections LANGUAGE sql STABLE AS $$
    SELECT slosh._collection_by_id(nullif(current_setting('slosh.focus', true), '')::integer)
$$;

-- For a view. If that took the field from the row itself, Citus would see a cycle.
CREATE OR REPLACE FUNCTION slosh._focused_index()
RETURNS integer LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN (slosh._focused()).index_id;
END $$;

-- The collection in focus, unless it is restricted.
CREATE OR REPLACE FUNCTION slosh._open_focus()
RETURNS integer LANGUAGE plpgsql STABLE SET search_path FROM CURRENT AS $$
DECLARE
    collection slosh.collections := slosh._focused();
BEGIN
    RETURN CASE WHEN NOT slosh._hides_sets(collection) THEN collection.id END;
END $$;

CREATE OR REPLACE FUNCTION slosh._open_index()
RETURNS integer LANGUAGE plpgsql STABLE SET search_path FROM CURRENT AS $$
DECLARE
    collection slosh.collections := slosh._focused();
BEGIN
    RETURN CASE WHEN NOT slosh._hides_sets(collection) THEN collection.index_id END;
END $$;

CREATE OR REPLACE FUNCTION slosh._open_collections()
RETURNS integer[] LANGUAGE plpgsql STABLE SET search_path FROM CURRENT AS $$
DECLARE
    focus integer := slosh._open_focus();
BEGIN
    IF focus IS NOT NULL THEN
        RETURN ARRAY[focus];
    END IF;
    RETURN ARRAY(SELECT id FROM slosh.collections EXCEPT SELECT unnest(slosh._restricted_collections()));
END $$;

-- The visible ones of the sets in focus, if their collection is restricted.
CREATE OR REPLACE FUNCTION slosh._focused_sets()
RETURNS TABLE (collection_id integer, index_id integer, key text)
LANGUAGE plpgsql STABLE ROWS 100 SET search_path FROM CURRENT AS $$
DECLARE
    collection slosh.collections := slosh._focused();
BEGIN
    IF slosh._hides_sets(collection) THEN
        RETURN QUERY SELECT collection.id, coalesce(collection.index_id, 0), unnest(slosh._visible_keys(
            collection, nullif(current_setting('slosh.focus_keys', true), '')::text[]));
    END IF;
END $$;

CREATE OR REPLACE FUNCTION slosh._restricted_collections()
RETURNS integer[] LANGUAGE plpgsql STABLE SET search_path FROM CURRENT AS $$
DECLARE
    names text[] := ARRAY(
        SELECT t.options ->> 'collection' FROM slosh._triggers() t
        WHERE t.per_row AND NOT t.inherited AND row_security_active(t.source));
BEGIN
    IF names = '{}' THEN
        RETURN '{}';
    END IF;
    RETURN ARRAY(SELECT c.id FROM slosh.collections c WHERE c.name = ANY (names));
END $$;

CREATE OR REPLACE FUNCTION slosh._restricted_indexes()
RETURNS integer[] LANGUAGE plpgsql STABLE SET search_path FROM CURRENT AS $$
DECLARE
    restricted integer[] := slosh._restricted_collections();
BEGIN
    IF restricted = '{}' THEN
        RETURN '{}';
    END IF;
    RETURN ARRAY(SELECT i.id FROM slosh.indexes i WHERE i.collection_id = ANY (restricted));
END $$;

CREATE OR REPLACE FUNCTION slosh._hides_sets(collection slosh.collections)
RETURNS boolean LANGUAGE plpgsql STABLE AS $$
DECLARE
    wanted name := slosh._trigger_name(collection.name);
    found_constraint oid;
BEGIN
    IF collection.old_triggers IS NOT TRUE THEN
        -- Every search asks, and this is the quickest way to the usual answers.
        SELECT oid INTO found_constraint FROM pg_constraint
        WHERE conname = wanted AND row_security_active(conrelid) AND NOT pg_is_other_temp_schema(connamespace);
        IF NOT FOUND THEN
            RETURN false;
        END IF;
        PERFORM FROM pg_trigger
        WHERE tgconstraint = found_constraint AND tgparentid = 0 AND tgfoid = 'slosh._follow()'::regprocedure;
        IF FOUND THEN
            RETURN true;
        END IF;
    END IF;
    RETURN EXISTS (SELECT FROM unnest((slosh._sources(collection)).sources) source WHERE row_security_active(source));
END $$;

-- Whatever reads or writes a collection asks this first, so it also sets the focus.
CREATE OR REPLACE FUNCTION slosh._restricted(collection_id integer)
RETURNS boolean LANGUAGE plpgsql STABLE SET search_path FROM CURRENT AS $$
BEGIN
    PERFORM slosh._focus(collection_id);
    RETURN slosh._hides_sets(slosh._focused());
END $$;

-- Whether the collection is restricted for any role at all.
CREATE OR REPLACE FUNCTION slosh._has_policy(collection slosh.collections)
RETURNS boolean LANGUAGE plpgsql STABLE SET search_path FROM CURRENT AS $$
DECLARE
    sources oid[] := (slosh._sources(collection)).sources;
BEGIN
    RETURN EXISTS (SELECT FROM pg_class WHERE oid = ANY (sources) AND relrowsecurity);
END $$;

CREATE OR REPLACE FUNCTION slosh._collection_of(index_id integer)
RETURNS integer LANGUAGE sql STABLE SET search_path FROM CURRENT AS $$
    SELECT i.collection_id FROM slosh.indexes i WHERE i.id = index_id
$$;

-- A role that could write a second row with another's key, even for a moment, would get its set.
-- Returns what slosh._key_index does.
CREATE OR REPLACE FUNCTION slosh._check_securable(source regclass, options jsonb)
RETURNS record LANGUAGE plpgsql STABLE AS $$
DECLARE
    index record := slosh._key_index(source, options ->> 'key');
BEGIN
    IF index.immediate IS NOT TRUE THEN
        RAISE insufficient_privilege USING MESSAGE = format(
            'under row-level security, column %s of %s needs a unique constraint that is not '
            'deferrable', slosh._quoted(options ->> 'key'), source);
    END IF;
    RETURN index;
END $$;

-- The keys of a restricted collection that the role may see, of `among` or of all. A key may come
-- back in the table's own spelling. With `most`, it is NULL if the role sees more rows than that.
-- `among` may hold keys that are hidden from the caller, so no message may show them.
CREATE OR REPLACE FUNCTION slosh._visible_keys(
    collection slosh.collections, among text[], most bigint DEFAULT NULL
) RETURNS text[] LANGUAGE plpgsql STABLE SET TimeZone = 'UTC' SET debug_print_plan = off AS $$
DECLARE
    attached record := slosh._sources(collection);
    source regclass := attached.sources[1];
    key_column text := attached.options ->> 'key';
    index record;
    rows text;
    listing text;
    keys text[];
BEGIN
    IF cardinality(attached.sources) > 1 THEN
        PERFORM slosh._attachment(collection.name); -- says so
    ELSIF source IS NULL OR NOT slosh._may_read(source, attached.options) THEN
        RETURN '{}';
    END IF;
    index := slosh._check_securable(source, attached.options);
    rows := slosh._own_rows(source);
    listing := format(
        'SELECT t.%I::text FROM %s t WHERE t.%I IS NOT NULL', key_column, rows, attached.options ->> 'points');

    IF among IS NOT NULL AND index.leakproof_type IS NOT NULL THEN
        BEGIN
            -- The subquery keeps the planner from weighing each key.
            EXECUTE format('SELECT ARRAY(%s AND t.%I %s ANY ((SELECT $1::%s[])::%4$s[]))',
                           listing, key_column, index.equals, index.leakproof_type)
            INTO keys USING among;
            RETURN keys;
        EXCEPTION WHEN data_exception THEN -- a set that was stored directly may have any key
            NULL;
        END;
    END IF;
    EXECUTE CASE
        WHEN among IS NOT NULL THEN format(
            'SELECT ARRAY(%s AND t.%I::text COLLATE "C" = ANY ($1))', listing, key_column)
        WHEN most IS NOT NULL THEN format(
            'SELECT ARRAY(%s) WHERE NOT EXISTS (SELECT FROM %s t OFFSET $2)', listing, rows)
        ELSE format('SELECT ARRAY(%s)', listing) END
    INTO keys USING among, most;
    RETURN keys;
END $$;

CREATE OR REPLACE FUNCTION slosh._visible_sets()
RETURNS TABLE (collection_id integer, index_id integer, key text)
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT AS $$
DECLARE
    restricted integer[] := slosh._restricted_collections();
    collection slosh.collections;
BEGIN
    FOR collection IN SELECT * FROM slosh.collections c WHERE c.id = ANY (restricted) LOOP
        RETURN QUERY SELECT
            collection.id, coalesce(collection.index_id, 0),
            unnest(slosh._visible_keys(collection, NULL));
    END LOOP;
END $$;

-- Narrows `keys` to those that the role may see. NULL stands for all, going in and coming out.
CREATE OR REPLACE FUNCTION slosh._permitted(collection slosh.collections, keys text[])
RETURNS text[] LANGUAGE plpgsql STABLE AS $$
BEGIN
    IF slosh._hides_sets(collection) THEN
        PERFORM slosh._focus(collection.id, keys);
        RETURN slosh._common(slosh._visible_keys(collection, keys), keys);
    END IF;
    PERFORM slosh._focus(collection.id);
    RETURN keys;
END $$;

-- For a restricted collection. Locking a row takes the right to update it.
CREATE OR REPLACE FUNCTION slosh._may_change(collection_id integer, key text)
RETURNS boolean LANGUAGE plpgsql SET TimeZone = 'UTC' AS $$
DECLARE
    attached record := slosh._attachment(
        (SELECT c.name FROM slosh.collections c WHERE c.id = collection_id));
BEGIN
    IF NOT (slosh._may_read(attached.source, attached.options)
            AND has_any_column_privilege(attached.source, 'UPDATE'))
    THEN
        RETURN false;
    END IF;
    PERFORM slosh._check_securable(attached.source, attached.options);
    RETURN (slosh._row_as_set(attached.source, attached.options, key, 'FOR KEY SHARE')).points
        IS NOT NULL;
END $$;

CREATE OR REPLACE FUNCTION slosh._check_may_change(collection slosh.collections, key text)
RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    IF NOT slosh._restricted(collection.id) THEN
        RETURN;
    ELSIF slosh._may_change(collection.id, key) THEN
        PERFORM slosh._focus(collection.id, ARRAY[key]);
    ELSE
        RAISE insufficient_privilege USING
            MESSAGE = format(
                'set %s of collection %s has no row that this role may update',
                slosh._quoted(key), slosh._quoted(collection.name)),
            HINT = 'The collection follows a table with row-level security. Write to that table.';
    END IF;
END $$;

CREATE OR REPLACE FUNCTION slosh._check_unrestricted(collection text, work text)
RETURNS void LANGUAGE plpgsql STABLE SET search_path FROM CURRENT AS $$
BEGIN
    IF slosh._restricted((slosh._collection(collection)).id) THEN
        RAISE insufficient_privilege USING
            MESSAGE = format(
                '%s needs every set of collection %s, and row-level security hides some from role %s',
                work, slosh._quoted(collection), current_user),
            HINT = 'Use a role that bypasses the policies, such as the owner of the table.';
    END IF;
END $$;

-- Inside a SECURITY DEFINER function current_user is the owner. This is who the session acts as.
CREATE OR REPLACE FUNCTION slosh._session_may(privilege text, relation regclass)
RETURNS boolean LANGUAGE sql STABLE AS $$
    SELECT has_table_privilege(
        coalesce(nullif(current_setting('role'), 'none')::name, session_user), relation, privilege)
$$;
