-- Changes that the writer's own rights do not cover.
--
-- Our tables' policies go by the rows that a role sees, and a row that it has just deleted is not
-- among them. A role whose delete cascades into the table may have no rights here at all. So
-- slosh._follow leaves such changes for a partner trigger with the owner's rights. That one fires
-- after it, and never runs the casts or policies of a user's table.

-- The setting through which slosh._follow speaks to its partner. A table may have several pairs.
CREATE OR REPLACE FUNCTION slosh._handover_setting(collection text)
RETURNS text LANGUAGE sql STABLE AS $$
    SELECT 'slosh.changes_' || encode(sha256(convert_to(collection, 'UTF8')), 'hex')
$$;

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

-- `told` is [] for a row without points, or else its old key, and any new key and metadata.
CREATE OR REPLACE FUNCTION slosh._apply_cascade(collection text, told jsonb)
RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    moved slosh.sets := slosh._stored_set((slosh._collection(collection)).id, told ->> 0);
BEGIN
    IF moved.key <> told ->> 1 OR moved.key IS NOT NULL AND told ->> 1 IS NULL THEN
        PERFORM slosh._remove(collection, ARRAY[moved.key]);
        moved.metadata := '{}';
    END IF;
    IF moved.key IS NOT NULL AND told ->> 1 IS NOT NULL THEN
        moved.key := told ->> 1;
        moved.metadata := moved.metadata || (told -> 2);
        PERFORM slosh._put(collection, moved, told ->> 0 = moved.key);
    END IF;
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
          OR NOT (starts_with(handed, '[') OR slosh._has_policy(slosh._collection(TG_ARGV[0])))
          OR NOT (slosh._session_may('INSERT', 'slosh.sets') OR has_table_privilege(
              (SELECT relowner FROM pg_class WHERE oid = TG_RELID), 'slosh.sets', 'INSERT'))
        THEN
            RAISE insufficient_privilege USING MESSAGE = format(
                'trigger %I may not write to collection %s', TG_NAME, slosh._quoted(TG_ARGV[0]));
        END IF;
        PERFORM set_config(setting, '', true);
        IF starts_with(handed, '[') THEN
            PERFORM slosh._apply_cascade(TG_ARGV[0], handed::jsonb);
        ELSE
            PERFORM slosh._apply(TG_ARGV[0], substr(handed, 2)::slosh.sets[], left(handed, 1)::boolean);
        END IF;
    END IF;
    RETURN NULL;
END $$;
