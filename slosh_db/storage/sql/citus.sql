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
    small text[] := '{collections,collection_arrays,indexes,index_vectors}';
    name text;
    link record;
    restore text[] := '{}';
BEGIN
    PERFORM pg_advisory_xact_lock(slosh._lock_class('write'), 0);
    IF slosh._distributed() THEN
        RETURN false;
    END IF;

    -- Citus would rebuild each table that a foreign key ties to one that it converts.
    FOR link IN
        SELECT conrelid::regclass AS owner, conname, pg_get_constraintdef(oid) AS definition
        FROM pg_constraint WHERE connamespace = 'slosh'::regnamespace AND contype = 'f'
    LOOP
        EXECUTE format('ALTER TABLE %s DROP CONSTRAINT %I', link.owner, link.conname);
        restore := restore || format(
            'ALTER TABLE %s ADD CONSTRAINT %I %s', link.owner, link.conname, link.definition);
    END LOOP;
    FOREACH name IN ARRAY small LOOP
        PERFORM create_reference_table('slosh.' || name);
    END LOOP;
    FOREACH name IN ARRAY restore LOOP
        EXECUTE name;
    END LOOP;

    PERFORM create_distributed_table('slosh.sets', 'key', shard_count => shards);
    PERFORM create_distributed_table('slosh.vectors', 'key', colocate_with => 'slosh.sets');
    PERFORM create_distributed_table('slosh.buckets', 'key', colocate_with => 'slosh.sets');
    FOREACH name IN ARRAY '{sets,vectors,buckets}'::text[] LOOP
        PERFORM truncate_local_data_after_distributing_table('slosh.' || name);
    END LOOP;
    RETURN true;
END $$;
