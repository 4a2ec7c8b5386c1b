-- Installs slosh-db, or upgrades it to revision {revision}. It is one statement, so a failure changes
-- nothing, and running it again does no harm. It needs CREATE on the database, and pgvector.
DO $install$
DECLARE
    callers_path text := current_setting('search_path');
    callers_role text := current_setting('role');
    callers_checks text := current_setting('check_function_bodies');
    -- Marks a function as left over. CREATE OR REPLACE takes the mark off.
    stale CONSTANT text := 'application_name=replaced';
    installed text;
    pgvector record;
    object record;
    statement text;
    functions text[] := {function_names};
    views text[] := {view_names};
    grants jsonb;
    old_objects oid[];
BEGIN
    PERFORM pg_catalog.pg_advisory_xact_lock({LOCK_CLASS}, 0);
    IF current_setting('server_version_num')::integer < 150000 THEN
        RAISE object_not_in_prerequisite_state USING MESSAGE = 'slosh-db needs PostgreSQL 15 or later';
    ELSIF current_setting('server_encoding') <> 'UTF8' THEN
        RAISE object_not_in_prerequisite_state USING MESSAGE = 'the database must use UTF8';
    END IF;

    IF NOT EXISTS (SELECT FROM pg_extension WHERE extname = 'vector') THEN
        BEGIN
            -- Not in the first schema on the path, which may be a tenant's, and go with that tenant.
            IF to_regnamespace('public') IS NOT NULL THEN
                CREATE EXTENSION vector SCHEMA public;
            ELSE
                CREATE SCHEMA IF NOT EXISTS pgvector;
                GRANT USAGE ON SCHEMA pgvector TO PUBLIC;
                CREATE EXTENSION vector SCHEMA pgvector;
            END IF;
        EXCEPTION WHEN OTHERS THEN
            RAISE object_not_in_prerequisite_state USING
                MESSAGE = 'the database has no pgvector, and creating it failed: ' || SQLERRM,
                HINT = 'Install pgvector 0.8 or later on the server, and have a superuser run '
                       'CREATE EXTENSION vector.';
        END;
    END IF;
    SELECT extnamespace::regnamespace AS schema, extversion AS version INTO pgvector
    FROM pg_extension WHERE extname = 'vector';
    IF string_to_array(substring(pgvector.version FROM '^\d+\.\d+'), '.')::integer[] < '{0,8}' THEN
        RAISE object_not_in_prerequisite_state USING
            MESSAGE = 'slosh-db needs pgvector 0.8 or later, not ' || pgvector.version;
    END IF;
    -- The functions keep this path, so that pgvector may be in any schema.
    PERFORM set_config('search_path', format('pg_catalog, %s, pg_temp', pgvector.schema), true),
            set_config('check_function_bodies', 'off', true);

    IF NOT EXISTS (SELECT FROM pg_tables WHERE schemaname = 'slosh' AND tablename = 'sets') THEN
        IF to_regnamespace('slosh') IS NULL THEN
            CREATE SCHEMA slosh;
        END IF;
        EXECUTE {tables};
    ELSE
        -- What an upgrade adds belongs to the same role as the rest.
        PERFORM set_config('role', tableowner, true) FROM pg_tables
        WHERE schemaname = 'slosh' AND tablename = 'sets' AND tableowner <> current_user;
        LOCK slosh.collections, slosh.sets, slosh.vectors, slosh.buckets;
        IF to_regproc('slosh._schema_version') IS NULL THEN
            SELECT version_num INTO installed FROM slosh.alembic_version;
        ELSE
            installed := (slosh._schema_version()).revision;
        END IF;
        IF installed > '{revision}' THEN
            RAISE object_not_in_prerequisite_state USING MESSAGE = format(
                'the database has schema %s, from a newer slosh-db; this one knows up to {revision}. '
                'Upgrade the package', installed);
        END IF;

        old_objects := ARRAY(
            SELECT oid FROM pg_class WHERE relnamespace = 'slosh'::regnamespace
            UNION ALL SELECT oid FROM pg_proc WHERE pronamespace = 'slosh'::regnamespace);
        SELECT jsonb_object_agg(proname, coalesce(proacl, acldefault('f', proowner))::text)
        INTO grants FROM pg_proc WHERE pronamespace = 'slosh'::regnamespace;

        -- Free the tables' columns. Users' views may rest on ours, which so become empty shells.
        FOR object IN SELECT * FROM pg_policies WHERE schemaname = 'slosh' AND policyname ~ '^slosh_'
        LOOP
            EXECUTE format('DROP POLICY %I ON slosh.%I', object.policyname, object.tablename);
        END LOOP;
        FOR object IN
            SELECT c.oid::regclass AS name, string_agg(concat(
                       'NULL::', format_type(a.atttypid, a.atttypmod),
                       ' COLLATE ' || nullif(a.attcollation, 0)::regcollation,
                       ' AS ', quote_ident(a.attname)), ', ' ORDER BY a.attnum) AS columns
            FROM pg_class c JOIN pg_attribute a ON a.attrelid = c.oid
            WHERE c.relnamespace = 'slosh'::regnamespace AND c.relname = ANY (views) GROUP BY c.oid
        LOOP
            EXECUTE format('CREATE OR REPLACE VIEW %s AS SELECT %s', object.name, object.columns);
        END LOOP;
        FOR object IN SELECT * FROM pg_views WHERE schemaname = 'slosh' AND viewname ~ '^_' LOOP
            EXECUTE format('DROP VIEW slosh.%I', object.viewname);
        END LOOP;
        FOR object IN
            SELECT oid::regprocedure AS name FROM pg_proc
            WHERE pronamespace = 'slosh'::regnamespace AND (proname ~ '^_' OR proname = ANY (functions))
        LOOP
            EXECUTE format('ALTER FUNCTION %s SET %s', object.name, stale);
        END LOOP;

{revisions}
    END IF;

    FOREACH statement IN ARRAY {definitions} LOOP
        BEGIN
            EXECUTE statement;
        EXCEPTION WHEN invalid_function_definition THEN
            -- A parameter's name or the result has changed, so the old function must make way.
            FOR object IN
                SELECT oid, proname FROM pg_proc
                WHERE pronamespace = 'slosh'::regnamespace AND stale = ANY (proconfig)
                  AND proname = substring(statement FROM 'FUNCTION slosh\.(\w+)')
            LOOP
                EXECUTE format('ALTER FUNCTION %s RENAME TO %I', object.oid::regprocedure,
                               format('_old_%s_%s', object.oid, object.proname));
            END LOOP;
            EXECUTE statement;
        END;
    END LOOP;
    CREATE OR REPLACE FUNCTION slosh._schema_version(OUT revision text, OUT checksum text)
    LANGUAGE sql STABLE AS $$ SELECT '{revision}', '{checksum}' $$;

    -- A left-over function goes. If a user's view calls it, it stays under an internal name, and
    -- passes the call on to its successor.
    FOR object IN
        SELECT p.*, regexp_replace(p.proname, '^_old_\d+_', '') AS successor FROM pg_proc p
        WHERE p.pronamespace = 'slosh'::regnamespace AND stale = ANY (p.proconfig)
    LOOP
        IF NOT EXISTS (
            SELECT FROM pg_depend WHERE refclassid = 'pg_proc'::regclass AND refobjid = object.oid)
        THEN
            EXECUTE format('DROP FUNCTION %s', object.oid::regprocedure);
            CONTINUE;
        ELSIF object.proname = object.successor THEN
            EXECUTE format('ALTER FUNCTION %s RENAME TO %I', object.oid::regprocedure,
                           format('_old_%s_%s', object.oid, object.proname));
        END IF;
        EXECUTE format(
            'CREATE OR REPLACE FUNCTION %s(%s) RETURNS %s LANGUAGE sql %s AS %L',
            object.oid::regproc, pg_get_function_arguments(object.oid),
            pg_get_function_result(object.oid),
            CASE object.provolatile WHEN 'v' THEN 'VOLATILE' ELSE 'STABLE' END,
            format(
                'SELECT %s FROM slosh.%I(%s) result',
                coalesce(nullif(array_to_string(ARRAY(
                    SELECT 'result.' || quote_ident(unnest(object.proargnames[object.pronargs + 1:]))
                ), ', '), ''), '*'),
                object.successor,
                array_to_string(ARRAY(SELECT '$' || generate_series(1, object.pronargs)), ', ')));
    END LOOP;

    -- The settings that functions run under, whatever the caller's are. They go on the public ones
    -- and on those that declare a setting of this list, and reach the others from there.
    FOR object IN
        SELECT oid::regprocedure AS name, 'TimeZone=UTC' = ANY (proconfig) AS reads_users_tables
        FROM pg_proc
        WHERE pronamespace = 'slosh'::regnamespace AND proname = ANY (functions)
          AND (proname !~ '^_' OR proconfig::text ~ 'search_path=|TimeZone='
               -- Settings keep a function from being inlined. Citus would not notice a table in an
               -- inlined one, and would read the coordinator's empty copy.
               OR slosh._distributed() AND proretset AND prosrc ~ 'FROM slosh[.][a-z]')
    LOOP
        -- Floats turn into text with all their digits.
        EXECUTE format(
            'ALTER FUNCTION %s SET search_path = %s SET jit = off SET extra_float_digits = 1 ',
            object.name, current_setting('search_path')
        ) || CASE WHEN object.reads_users_tables
            -- A key or a metadata value has the same text in every session.
            THEN 'SET DateStyle = ISO, MDY SET IntervalStyle = postgres SET bytea_output = hex '
                 'SET lc_monetary = ''C'' SET enable_seqscan = on SET enable_bitmapscan = on'
            -- Each lookup has one right plan, an index scan, even with stale statistics, and it is
            -- made once. Citus cannot keep such plans.
            ELSE 'SET enable_seqscan = off SET enable_bitmapscan = off SET plan_cache_mode = '
                 || CASE WHEN slosh._distributed() THEN 'force_custom_plan' ELSE 'force_generic_plan' END
        END;
    END LOOP;

    PERFORM slosh._restore_vectors();
    EXECUTE {views};
    EXECUTE {policies};

    -- Whoever could use the old objects can use the new ones.
    FOR object IN
        SELECT 'FUNCTION ' || oid::regprocedure AS name,
               coalesce(proacl, acldefault('f', proowner)) AS present,
               coalesce(grants ->> proname, grants ->> '_collection')::aclitem[] AS wanted
        FROM pg_proc WHERE pronamespace = 'slosh'::regnamespace AND oid <> ALL (old_objects)
        UNION ALL
        SELECT CASE new.relkind WHEN 'S' THEN 'SEQUENCE ' ELSE 'TABLE ' END || new.oid::regclass,
               new.relacl, model.relacl
        FROM pg_class new JOIN pg_class model ON model.oid = CASE new.relkind
            WHEN 'S' THEN 'slosh.backlog_id_seq'::regclass ELSE 'slosh.sets'::regclass END
        WHERE new.relnamespace = 'slosh'::regnamespace AND new.relkind IN ('r', 'v', 'S')
          AND new.oid <> ALL (old_objects)
    LOOP
        CONTINUE WHEN installed IS NULL OR object.present = object.wanted OR object.wanted IS NULL;
        EXECUTE format('REVOKE ALL ON %s FROM PUBLIC', object.name);
        FOR statement IN
            SELECT format(
                'GRANT %s ON %s TO %s %s', privilege_type, object.name,
                coalesce(nullif(grantee, 0)::regrole::text, 'PUBLIC'),
                CASE WHEN is_grantable THEN 'WITH GRANT OPTION' END)
            FROM aclexplode(object.wanted)
        LOOP
            EXECUTE statement;
        END LOOP;
    END LOOP;

    IF installed IS NOT NULL THEN
        PERFORM slosh._mark_old_triggers();
        -- Open clients then read their collections again, and with them the schema's version.
        UPDATE slosh.collections SET version = DEFAULT;
    END IF;
    PERFORM set_config('role', callers_role, true);
    IF installed IS NOT NULL THEN
        PERFORM slosh._upgrade_attachments();
        PERFORM slosh._mark_old_triggers();
    END IF;
    PERFORM set_config('search_path', callers_path, true),
            set_config('check_function_bodies', callers_checks, true);
END $install$;
