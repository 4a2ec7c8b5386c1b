-- Indexed fields, a count of replaced sets, groups of buckets, sets in float16, and geometries.

ALTER TABLE slosh.collections
    ADD fields text[], ADD indexed_fields text[] NOT NULL DEFAULT '{}', ADD fitted_at timestamptz,
    ADD old_triggers boolean NOT NULL DEFAULT false, ADD srid integer;

ALTER TABLE slosh.sets ADD stored_at timestamptz, ADD points16 bytea;
ALTER TABLE slosh.sets ALTER stored_at SET DEFAULT now(), ALTER stored_at SET STATISTICS 0,
    ALTER points16 SET STORAGE EXTERNAL, ALTER points16 SET STATISTICS 0;
CREATE INDEX sets_stored_at ON slosh.sets (collection_id, stored_at);
CREATE INDEX indexes_collection ON slosh.indexes (collection_id);

CREATE TYPE slosh._hit AS (key text, distance float8, metadata jsonb);

CREATE TABLE slosh.field_values (
    collection_id integer,
    field text COLLATE "C",
    number float8,
    word text COLLATE "C",
    key text COLLATE "C",
    PRIMARY KEY (collection_id, field, number, word, key)
);
ALTER TABLE slosh.field_values ALTER number SET STATISTICS 0, ALTER word SET STATISTICS 0,
    ALTER key SET STATISTICS 0, ALTER field SET STATISTICS 0, ALTER collection_id SET STATISTICS 0;

DO $$
BEGIN
    IF to_regclass('pg_catalog.pg_dist_partition') IS NOT NULL THEN
        PERFORM create_distributed_table('slosh.field_values', 'key', colocate_with => 'slosh.sets')
        FROM pg_dist_partition WHERE logicalrelid = 'slosh.sets'::regclass;
    END IF;
    -- A k-means index gets one group that holds all its buckets, unless pgvector has been dropped.
    IF EXISTS (
        SELECT FROM pg_attribute WHERE attrelid = 'slosh.index_vectors'::regclass AND attname = 'numbers')
    THEN
        ALTER TABLE slosh.index_vectors ALTER numbers DROP NOT NULL, ADD members vector[];
        ALTER TABLE slosh.index_vectors ALTER members SET STORAGE EXTERNAL, ALTER members SET STATISTICS 0;
        UPDATE slosh.index_vectors m SET numbers = NULL, members = ARRAY(
            SELECT c.numbers FROM slosh.index_vectors c
            WHERE c.index_id = m.index_id AND c.matrix = 'centroids' ORDER BY c.position)
        WHERE m.matrix = 'centroids' AND m.position = 0;
        DELETE FROM slosh.index_vectors WHERE matrix = 'centroids' AND position > 0;
        INSERT INTO slosh.index_vectors (index_id, matrix, position, members)
        SELECT index_id, 'groups', 0, members[:1] FROM slosh.index_vectors WHERE matrix = 'centroids';
    END IF;
END $$;

-- Plain names for what an index of the family Postings stores.
UPDATE slosh.indexes SET settings = replace(settings::text, '"even":', '"concentrated":')::jsonb
WHERE family = 'Postings';
UPDATE slosh.index_vectors SET matrix = 'outside_means' WHERE matrix = 'beyond';

-- Earlier releases created pgvector in the first schema on the search path.
DO $$
DECLARE
    home regnamespace := (SELECT extnamespace FROM pg_extension WHERE extname = 'vector');
BEGIN
    IF home::text NOT IN ('public', 'slosh')
       AND EXISTS (SELECT FROM pg_class WHERE relnamespace = home AND relkind IN ('r', 'p'))
    THEN
        RAISE WARNING 'pgvector is in the schema %, and dropping that would take all vectors', home
            USING HINT = 'Run ALTER EXTENSION vector SET SCHEMA public, and then slosh migrate.';
    END IF;
END $$;
