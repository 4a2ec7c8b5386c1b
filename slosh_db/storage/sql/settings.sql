-- The settings that the functions run under, whatever the caller's are. They go on each function
-- that a client calls, and reach the others from there. This file runs last.
DO $$
DECLARE
    entry record;
BEGIN
    FOR entry IN
        SELECT p.oid::regprocedure AS signature, p.proname IN ('attach', '_follow') AS users_tables
        FROM pg_proc p
        WHERE p.pronamespace = 'slosh'::regnamespace AND (
            NOT starts_with(p.proname, '_')
            OR p.proname IN (
                '_take_steps', '_rerank_places', '_filter', '_follow', '_erase', '_delete_bucket_rows'))
    LOOP
        -- The path holds pgvector's schema. Floats turn into JSON with all their digits.
        EXECUTE format(
            'ALTER FUNCTION %s SET search_path = %s SET jit = off SET extra_float_digits = 1',
            entry.signature, current_setting('search_path'));
        CONTINUE WHEN entry.users_tables;

        -- Each lookup has one right plan, an index scan, even with stale statistics, and it is
        -- made once. Citus cannot keep such plans.
        EXECUTE format(
            'ALTER FUNCTION %s SET enable_seqscan = off SET enable_bitmapscan = off '
            'SET plan_cache_mode = %s', entry.signature,
            CASE WHEN slosh._distributed() THEN 'force_custom_plan' ELSE 'force_generic_plan' END);
    END LOOP;
END $$;
