-- Following partitions as they come and go. Those statements fire no trigger of a table, so this
-- takes event triggers, which only some roles may create.

CREATE OR REPLACE FUNCTION slosh._add_truncate_trigger(part regclass, name text, options jsonb)
RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    EXECUTE format(
        'CREATE TRIGGER %I BEFORE TRUNCATE ON %s EXECUTE FUNCTION slosh._follow(%L)',
        name, part, options);
END $$;

CREATE OR REPLACE FUNCTION slosh._watch_partitions(source regclass)
RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    IF (SELECT relkind <> 'p' FROM pg_class WHERE oid = source) THEN
        RETURN;
    ELSIF NOT has_schema_privilege((SELECT relowner FROM pg_class WHERE oid = source), 'slosh', 'USAGE')
    THEN
        RAISE WARNING 'the owner of % is no writer, so its changes to partitions go unseen', source
            USING HINT = 'Give it the grants of a writer.';
    END IF;
    IF EXISTS (SELECT FROM pg_event_trigger WHERE evtname = 'slosh_partitions') THEN
        RETURN;
    END IF;
    -- The function runs with the rights of whoever changes a table, so its owner must be trusted.
    IF NOT pg_has_role(
        (SELECT proowner FROM pg_proc WHERE oid = 'slosh._follow_partitions()'::regprocedure),
        current_user, 'MEMBER')
    THEN
        RAISE insufficient_privilege;
    END IF;
    CREATE EVENT TRIGGER slosh_partitions ON ddl_command_end
    WHEN TAG IN ('CREATE TABLE', 'ALTER TABLE') EXECUTE FUNCTION slosh._follow_partitions();
    CREATE EVENT TRIGGER slosh_dropped_partitions ON sql_drop
    WHEN TAG IN ('DROP TABLE', 'DROP SCHEMA') EXECUTE FUNCTION slosh._follow_partitions();
EXCEPTION WHEN insufficient_privilege THEN
    RAISE WARNING 'without an event trigger, slosh-db cannot see partitions of % come and go', source
        USING HINT = 'Call slosh.attach again after you add, attach, detach or drop a partition.';
END $$;

-- A partition is known by its TRUNCATE trigger: a new one has none, and a former one keeps it.
CREATE OR REPLACE FUNCTION slosh._follow_partitions()
RETURNS event_trigger LANGUAGE plpgsql SET TimeZone = 'UTC' AS $$
DECLARE
    attached record;
    marker text;
    part regclass;
    lost boolean;
BEGIN
    -- Every role's statements come through here, and most have nothing to do with us.
    IF NOT has_schema_privilege('slosh', 'USAGE') THEN
        RETURN;
    END IF;
    FOR attached IN
        SELECT t.* FROM slosh._triggers() t JOIN pg_class c ON c.oid = t.source
        WHERE t.per_row AND NOT t.inherited AND c.relkind = 'p' AND pg_has_role(c.relowner, 'USAGE')
    LOOP
        marker := replace(attached.name, '_rows_', '_truncate_');
        IF TG_EVENT = 'sql_drop' THEN
            lost := EXISTS (
                SELECT FROM pg_event_trigger_dropped_objects()
                WHERE object_type = 'trigger' AND address_names[3] = marker);
        ELSE
            CONTINUE WHEN NOT EXISTS (
                SELECT FROM pg_event_trigger_ddl_commands() command
                WHERE command.classid = 'pg_class'::regclass
                  AND attached.source IN (SELECT relid FROM pg_partition_ancestors(command.objid)));
            FOR part IN
                SELECT relid FROM pg_partition_tree(attached.source)
                EXCEPT SELECT tgrelid FROM pg_trigger WHERE tgname = marker
            LOOP
                PERFORM slosh._add_truncate_trigger(part, marker, attached.options),
                        slosh._store_rows(part, attached.options);
            END LOOP;
            FOR part IN
                SELECT tgrelid FROM pg_trigger WHERE tgname = marker
                EXCEPT SELECT relid FROM pg_partition_tree(attached.source)
            LOOP
                EXECUTE format('DROP TRIGGER %I ON %s', marker, part);
            END LOOP;
            lost := FOUND;
        END IF;
        IF lost THEN
            EXECUTE format('LOCK %s IN SHARE MODE', attached.source);
            PERFORM slosh._remove_orphans(attached.options ->> 'collection');
        END IF;
    END LOOP;
END $$;
