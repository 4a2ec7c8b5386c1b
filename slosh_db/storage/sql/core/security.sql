-- Row-level security. A collection is "restricted" for a role if the table that it follows has
-- policies that apply to that role. The role then sees a set only if it sees the set's row, and
-- changes it only if it may update that row. The table is asked each time, with the role's own
-- rights and settings. The functions enforce this, and schema/policies.sql does so for the tables.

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

CREATE OR REPLACE FUNCTION slosh._restricted(collection_id integer)
RETURNS boolean LANGUAGE plpgsql STABLE AS $$
BEGIN
    -- Every search asks, and this is the quickest way to a no.
    PERFORM FROM slosh._triggers() t WHERE row_security_active(t.source) LIMIT 1;
    RETURN FOUND AND collection_id = ANY (slosh._restricted_collections());
END $$;

-- Whether the collection is restricted for any role at all.
CREATE OR REPLACE FUNCTION slosh._has_policy(collection text)
RETURNS boolean LANGUAGE plpgsql STABLE SET search_path FROM CURRENT AS $$
BEGIN
    RETURN EXISTS (
        SELECT FROM slosh._triggers() t
        WHERE (SELECT relrowsecurity FROM pg_class WHERE oid = t.source)
          AND t.per_row AND NOT t.inherited AND t.options ->> 'collection' = collection);
END $$;

CREATE OR REPLACE FUNCTION slosh._collection_of(index_id integer)
RETURNS integer LANGUAGE sql STABLE SET search_path FROM CURRENT AS $$
    SELECT i.collection_id FROM slosh.indexes i WHERE i.id = index_id
$$;

-- A role that could write a second row with another's key, even for a moment, would get its set.
CREATE OR REPLACE FUNCTION slosh._check_securable(source regclass, options jsonb)
RETURNS void LANGUAGE plpgsql STABLE AS $$
BEGIN
    IF (slosh._key_index(source, options ->> 'key')).immediate IS NOT TRUE THEN
        RAISE insufficient_privilege USING MESSAGE = format(
            'under row-level security, column %s of %s needs a unique constraint that is not '
            'deferrable', slosh._quoted(options ->> 'key'), source);
    END IF;
END $$;

-- The keys of a restricted collection that the role may see, of `among` or of all.
CREATE OR REPLACE FUNCTION slosh._visible_keys(collection text, among text[])
RETURNS text[] LANGUAGE plpgsql STABLE SET TimeZone = 'UTC' AS $$
DECLARE
    attached record := slosh._attachment(collection);
    keys text[];
BEGIN
    IF NOT slosh._may_read(attached.source, attached.options) THEN
        RETURN '{}';
    END IF;
    PERFORM slosh._check_securable(attached.source, attached.options);
    EXECUTE format(
        'SELECT ARRAY(SELECT t.%1$I::text FROM %2$s t WHERE t.%3$I IS NOT NULL '
        'AND ($1 IS NULL OR t.%1$I::text COLLATE "C" = ANY ($1)))',
        attached.options ->> 'key', slosh._own_rows(attached.source), attached.options ->> 'points')
    INTO keys USING among;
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
            unnest(slosh._visible_keys(collection.name, NULL));
    END LOOP;
END $$;

-- Narrows `keys` to those that the role may see. NULL stands for all, going in and coming out.
CREATE OR REPLACE FUNCTION slosh._permitted(collection slosh.collections, keys text[])
RETURNS text[] LANGUAGE plpgsql STABLE AS $$
BEGIN
    IF slosh._restricted(collection.id) THEN
        RETURN slosh._visible_keys(collection.name, keys);
    END IF;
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
    IF slosh._restricted(collection.id) AND NOT slosh._may_change(collection.id, key) THEN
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
