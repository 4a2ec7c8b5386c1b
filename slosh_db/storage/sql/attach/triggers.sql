-- The triggers that keep a collection in step with its table, in the writer's own transaction.

-- `changes` are sets to store, or to remove where their points are NULL.
CREATE OR REPLACE FUNCTION slosh._apply(collection text, changes slosh.sets[], same_key boolean)
RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    change slosh.sets;
BEGIN
    FOREACH change IN ARRAY changes LOOP
        IF change.points IS NULL THEN
            PERFORM slosh._remove(collection, ARRAY[change.key]);
        ELSE
            PERFORM slosh._put(collection, change, same_key);
        END IF;
    END LOOP;
END $$;

-- The table that was attached, for a trigger that fires on it or on one of its partitions.
CREATE OR REPLACE FUNCTION slosh._source_of(fired regclass, trigger_name name)
RETURNS regclass LANGUAGE plpgsql STABLE AS $$
BEGIN
    IF pg_partition_root(fired) IS NULL THEN
        RETURN fired;
    END IF;
    RETURN (
        SELECT t.tgrelid FROM pg_partition_ancestors(fired) a
        JOIN pg_trigger t ON t.tgrelid = a.relid AND t.tgname = trigger_name AND t.tgparentid = 0);
END $$;

-- What a key's set should be, or nothing if it is right already. Triggers fire once the statement
-- is over, so by now its row may have changed again, or another row may have taken the key. `told`
-- is what the trigger was told.
CREATE OR REPLACE FUNCTION slosh._current_set(source regclass, options jsonb, told slosh.sets)
RETURNS slosh.sets[] LANGUAGE plpgsql AS $$
DECLARE
    result slosh.sets;
BEGIN
    IF slosh._may_read(source, options) THEN
        result := slosh._row_as_set(source, options, told.key, '');
        IF result.key IS NOT NULL OR NOT row_security_active(source) THEN
            result.key := told.key;
            RETURN ARRAY[result];
        END IF;
    END IF;
    -- The row may be gone, or only hidden. If another trigger has just changed it, ours has seen that.
    IF told.points IS NOT NULL
       AND strpos(current_setting('slosh.nested', true), hashtextextended(options::text || told.key, 0)::text) > 0
    THEN
        RETURN '{}';
    END IF;
    RETURN ARRAY[told];
END $$;

-- It names nothing in the schema slosh until it knows that the role may use that schema.
CREATE OR REPLACE FUNCTION slosh._follow()
RETURNS trigger LANGUAGE plpgsql SET TimeZone = 'UTC' AS $$
DECLARE
    options jsonb := TG_ARGV[0];
    cascaded text;
BEGIN
    -- Before PostgreSQL 18, a foreign key's action fires us as the role that changed the parent.
    -- Such an action leaves the points alone, so the keys and the metadata say all.
    IF TG_OP IN ('UPDATE', 'DELETE') AND current_setting('server_version_num')::integer < 180000
       AND NOT (has_schema_privilege('slosh', 'USAGE') AND has_table_privilege('slosh.sets', 'DELETE'))
    THEN
        EXECUTE format(
            'SELECT CASE WHEN ($1).%2$I IS NULL THEN ''[]'' ELSE '
            '    jsonb_build_array(($1).%1$I::text, ($2).%1$I::text, jsonb_build_object(%4$s)) END '
            'FROM pg_constraint WHERE conrelid = $3 AND confdeltype::text || confupdtype::text ~ ''[cnd]'' '
            'AND ($4 OR ROW(($1).%2$I, ($1).%3$I)::text = ROW(($2).%2$I, ($2).%3$I)::text)',
            options ->> 'key', options ->> 'points', coalesce(options ->> 'weights', options ->> 'points'),
            (SELECT string_agg(format('%L, ($2).%I', name, name), ', ')
             FROM jsonb_array_elements_text(options -> 'metadata') name))
        INTO cascaded USING OLD, NEW, TG_RELID, TG_OP = 'DELETE';
    END IF;

    IF cascaded IS NOT NULL THEN
        -- The name is that of slosh._handover_setting.
        PERFORM set_config('slosh.changes_' || encode(
            sha256(convert_to(options ->> 'collection', 'UTF8')), 'hex'), cascaded, true);
    ELSIF TG_OP = 'TRUNCATE' THEN
        PERFORM slosh._follow_truncate(TG_RELID, options);
    ELSE
        -- A row version that nothing has updated, deleted or locked has no xmax.
        PERFORM slosh._follow_row(
            slosh._source_of(TG_RELID, TG_NAME), options, TG_NAME, TG_OP, OLD, NEW,
            CASE WHEN TG_OP <> 'DELETE' THEN NEW.xmax = 0 END);
    END IF;
    RETURN NULL;
END $$;

CREATE OR REPLACE FUNCTION slosh._follow_row(
    source regclass, options jsonb, trigger_name name, operation text, old anyelement,
    new anyelement, is_current boolean
) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    collection text := options ->> 'collection';
    type record := slosh._column_kind(source, options ->> 'points');
    reader text;
    -- Each script of pg_dump and pg_restore sets this.
    restoring boolean := operation = 'INSERT' AND current_setting('check_function_bodies') = 'off';
    before slosh.sets;
    after slosh.sets;
    same_key boolean;
    changes slosh.sets[] := '{}';
BEGIN
    -- A restore of the data alone brings the collection and its sets later, or has brought them.
    IF restoring AND NOT EXISTS (SELECT FROM slosh.collections c WHERE c.name = collection) THEN
        PERFORM set_config(slosh._handover_setting(collection), '', true);
        RETURN;
    ELSIF trigger_name <> slosh._trigger_name(collection) THEN
        -- Searches would not find this table, nor obey its policies.
        IF NOT (slosh._collection(collection)).old_triggers THEN
            RAISE object_not_in_prerequisite_state USING
                MESSAGE = format('the trigger on %s was renamed, or is of an earlier release', source),
                HINT = 'Call slosh.attach again.';
        END IF;
    END IF;
    reader := format('SELECT %s FROM (SELECT ($1).*) t', slosh._set_columns(type, options));
    BEGIN
        IF operation <> 'INSERT' THEN
            EXECUTE reader INTO before USING old;
        END IF;
        IF operation <> 'DELETE' THEN
            EXECUTE reader INTO after USING new;
        END IF;
    EXCEPTION WHEN undefined_column OR cannot_coerce THEN
        RAISE object_not_in_prerequisite_state USING
            MESSAGE = format('collection %s cannot follow its table: %s', slosh._quoted(collection),
                             coalesce(slosh._attachment_problem(source, options), SQLERRM)),
            HINT = 'Call slosh.attach again with the present columns, or slosh.detach.';
    END;

    IF type.kind IN ('geometry', 'geography') AND after.points IS NOT NULL THEN
        PERFORM slosh._check_system(collection, type, options ->> 'points', new);
    END IF;
    same_key := coalesce(before.key = after.key AND before.points IS NOT NULL, false)
        OR restoring AND NOT row_security_active(source);
    IF before IS DISTINCT FROM after THEN
        IF before.points IS NOT NULL AND (after.points IS NULL OR NOT same_key) THEN
            before.points := NULL;
            changes := changes || slosh._current_set(source, options, before);
        END IF;
        IF after.points IS NOT NULL AND (is_current OR after.key IS NULL) THEN
            changes := changes || after;
        ELSIF after.points IS NOT NULL THEN
            changes := changes || slosh._current_set(source, options, after);
        END IF;
        IF pg_trigger_depth() > 1 AND before.key IS NOT NULL THEN
            PERFORM set_config('slosh.nested', right(concat(
                current_setting('slosh.nested', true), ' ',
                hashtextextended(options::text || before.key, 0)), 4000), true);
        END IF;
    END IF;

    IF changes <> '{}' AND row_security_active(source) THEN
        PERFORM slosh._check_securable(source, options);
        IF row_security_active('slosh.sets') THEN
            PERFORM slosh._hand_over(collection, source, trigger_name, changes, same_key);
            RETURN;
        END IF;
    END IF;
    PERFORM slosh._apply(collection, changes, same_key),
            set_config(slosh._handover_setting(collection), '', true);
END $$;

CREATE OR REPLACE FUNCTION slosh._follow_truncate(fired regclass, options jsonb)
RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    collection text := options ->> 'collection';
    source regclass := (slosh._attachment(collection)).source;
    keys text[] := '{}';
BEGIN
    -- A partition that was detached keeps this trigger, but its rows have left the collection.
    IF (source = fired OR source IN (SELECT relid FROM pg_partition_ancestors(fired))) IS NOT TRUE THEN
        RETURN;
    ELSIF source <> fired OR row_security_active('slosh.sets') THEN
        PERFORM slosh._check_unrestricted(collection, 'TRUNCATE');
    END IF;
    IF source <> fired OR slosh._may_read(source, options) THEN
        EXECUTE format('SELECT ARRAY(SELECT key FROM (%s) r)', slosh._rows_query(fired, options))
        INTO keys;
    END IF;
    IF source = fired THEN
        keys := ARRAY(SELECT unnest(keys) UNION SELECT unnest(slosh._attached_keys(collection, options)));
    END IF;
    PERFORM slosh._remove(collection, keys);
END $$;
