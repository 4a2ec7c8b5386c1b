-- Spreading the tables over a Citus cluster.

CREATE OR REPLACE FUNCTION slosh._distributed()
RETURNS boolean LANGUAGE plpgsql STABLE AS $$
BEGIN
    IF to_regclass('pg_catalog.pg_dist_partition') IS NULL THEN
        RETURN false;
    END IF;
    RETURN EXISTS (SELECT FROM pg_dist_partition WHERE logicalrelid = 'slosh.sets'::regclass);
END $$;

-- Returns false if it was done before.
CREATE OR REPLACE FUNCTION slosh._distribute(shards integer)
RETURNS boolean LANGUAGE plpgsql AS $$
DECLARE
    name text;
BEGIN
    PERFORM pg_advisory_xact_lock(slosh._lock_class('write'), 0);
    IF slosh._distributed() THEN
        RETURN false;
    END IF;

    -- Citus takes no table with such policies: see schema/policies.sql.
    FOR name IN
        SELECT format('DROP POLICY %I ON slosh.%I', policyname, tablename) FROM pg_policies
        WHERE schemaname = 'slosh' AND policyname ~ '^slosh_'
    LOOP
        EXECUTE name;
    END LOOP;
    FOREACH name IN ARRAY '{collections,collection_arrays,indexes,index_vectors}'::text[] LOOP
        PERFORM create_reference_table('slosh.' || name);
    END LOOP;
    PERFORM create_distributed_table('slosh.sets', 'key', shard_count => shards);
    FOREACH name IN ARRAY '{vectors,buckets,field_values}'::text[] LOOP
        PERFORM create_distributed_table('slosh.' || name, 'key', colocate_with => 'slosh.sets');
    END LOOP;
    FOREACH name IN ARRAY '{sets,vectors,buckets,field_values}'::text[] LOOP
        PERFORM truncate_local_data_after_distributing_table('slosh.' || name);
    END LOOP;
    RETURN true;
END $$;
