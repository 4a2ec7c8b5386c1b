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

-- The setting through which slosh._follow speaks to its partner. A table may have several pairs.
CREATE OR REPLACE FUNCTION slosh._handover_setting(collection text)
RETURNS text LANGUAGE sql STABLE AS $$
    SELECT 'slosh.changes_' || encode(sha256(convert_to(collection, 'UTF8')), 'hex')
$$;

CREATE OR REPLACE FUNCTION slosh._follow()
RETURNS trigger LANGUAGE plpgsql SET TimeZone = 'UTC' AS $$
DECLARE
    options jsonb := TG_ARGV[0];
    collection text := options ->> 'collection';
    source regclass;
    reader text;
    before slosh.sets;
    after slosh.sets;
    same_key boolean;
    changes slosh.sets[] := '{}';
BEGIN
    IF TG_OP = 'TRUNCATE' THEN
        PERFORM slosh._follow_truncate(TG_RELID, options);
        RETURN NULL;
    END IF;

    source := slosh._source_of(TG_RELID, TG_NAME);
    reader := format('SELECT %s FROM (SELECT ($1).*) t', slosh._set_columns(options));
    BEGIN
        IF TG_OP <> 'INSERT' THEN
            EXECUTE reader INTO before USING OLD;
        END IF;
        IF TG_OP <> 'DELETE' THEN
            EXECUTE reader INTO after USING NEW;
        END IF;
    EXCEPTION WHEN undefined_column OR cannot_coerce THEN
        RAISE object_not_in_prerequisite_state USING
            MESSAGE = format('collection %s cannot follow its table: %s', slosh._quoted(collection),
                             coalesce(slosh._attachment_problem(source, options), SQLERRM)),
            HINT = 'Call slosh.attach again with the present columns, or slosh.detach.';
    END;

    same_key := coalesce(before.key = after.key AND before.points IS NOT NULL, false);
    IF before IS DISTINCT FROM after THEN
        IF before.points IS NOT NULL AND (after.points IS NULL OR NOT same_key) THEN
            before.points := NULL;
            changes := changes || slosh._current_set(source, options, before);
        END IF;
        -- A row version that nothing has updated, deleted or locked has no xmax.
        IF after.points IS NOT NULL AND (NEW.xmax = 0 OR after.key IS NULL) THEN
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
            PERFORM slosh._hand_over(collection, source, TG_NAME, changes, same_key);
            RETURN NULL;
        END IF;
    END IF;
    PERFORM slosh._apply(collection, changes, same_key),
            set_config(slosh._handover_setting(collection), '', true);
    RETURN NULL;
END $$;

-- Our tables' policies go by the rows that a role sees, and a row that it has just deleted is not
-- among them. So slosh._follow leaves its changes for a partner trigger with the owner's rights.
-- That one fires after it, and never runs the casts or policies of a user's table.
CREATE OR REPLACE FUNCTION slosh._hand_over(
    collection text, source regclass, trigger_name name, changes slosh.sets[], same_key boolean
) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    IF NOT (has_table_privilege('slosh.sets', 'INSERT') AND has_table_privilege('slosh.sets', 'DELETE'))
    THEN
        RAISE insufficient_privilege USING MESSAGE = 'permission denied for table sets';
    ELSIF NOT EXISTS (
        SELECT FROM pg_trigger
        WHERE tgrelid = source AND tgname = trigger_name || '_as_owner' AND tgenabled <> 'D')
    THEN
        RAISE object_not_in_prerequisite_state USING
            MESSAGE = format('%s lacks the trigger that row-level security needs', source),
            HINT = 'Call slosh.attach again.';
    END IF;
    PERFORM set_config(
        slosh._handover_setting(collection), left(same_key::text, 1) || changes::text, true);
END $$;

CREATE OR REPLACE FUNCTION slosh._follow_as_owner()
RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER SET search_path FROM CURRENT AS $$
DECLARE
    setting text := slosh._handover_setting(TG_ARGV[0]);
    handed text := current_setting(setting, true);
BEGIN
    IF handed <> '' THEN
        -- Anyone can put this function on a table, and set that setting. It is only to be believed
        -- on the attached table, right after slosh._follow has set it.
        IF NOT EXISTS (
            SELECT FROM pg_trigger own JOIN pg_trigger partner USING (tgrelid, tgenabled)
            WHERE tgrelid = TG_RELID AND own.tgname = TG_NAME
              AND partner.tgname || '_as_owner' = TG_NAME
              AND partner.tgfoid = 'slosh._follow()'::regprocedure
        ) OR (slosh._attachment(TG_ARGV[0])).source IS DISTINCT FROM slosh._source_of(TG_RELID, TG_NAME)
          OR NOT slosh._has_policy(TG_ARGV[0])
          OR NOT (slosh._session_may('INSERT', 'slosh.sets') OR has_table_privilege(
              (SELECT relowner FROM pg_class WHERE oid = TG_RELID), 'slosh.sets', 'INSERT'))
        THEN
            RAISE insufficient_privilege USING MESSAGE = format(
                'trigger %I may not write to collection %s', TG_NAME, slosh._quoted(TG_ARGV[0]));
        END IF;
        PERFORM set_config(setting, '', true),
                slosh._apply(TG_ARGV[0], substr(handed, 2)::slosh.sets[], left(handed, 1)::boolean);
    END IF;
    RETURN NULL;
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
