-- Views for people. Users build on them, so a column may be added at the end, and never changed.

CREATE OR REPLACE VIEW slosh.collection_info WITH (security_invoker) AS
SELECT c.name, c.dim, coalesce(counted.sets, 0) AS sets, c.normalize,
       c.embedding ->> 'kind' AS embedding, c.hashing ->> 'kind' AS hashing,
       i.size AS indexed_sets, i.built_at AS indexed_at, c.created_at, c.preset,
       c.indexed_fields AS fields
FROM slosh.collections c
LEFT JOIN slosh.indexes i ON i.id = c.index_id
LEFT JOIN (
    SELECT collection_id, generation, count(*) AS sets FROM slosh.vectors GROUP BY 1, 2
) counted ON counted.collection_id = c.id AND counted.generation = c.generation;

-- The condition repeats the tables' policy, which does not bind their owner.
CREATE OR REPLACE VIEW slosh.set_info WITH (security_invoker) AS
SELECT c.name AS collection, s.key,
       coalesce(array_length(s.points, 1), array_length(s.points32, 1),
                (length(s.points16) - 4) / 2 / slosh._packed_dim(s.points16)) AS size,
       s.metadata, slosh._given_points(s.points, s.points32, s.points16) AS points, s.weights
FROM slosh.sets s JOIN slosh.collections c ON c.id = s.collection_id
WHERE s.collection_id NOT IN (SELECT unnest(slosh._restricted_collections()))
   OR (s.collection_id, s.key) IN (SELECT v.collection_id, v.key FROM slosh._visible_sets() v);

CREATE OR REPLACE VIEW slosh.attachments AS
SELECT options ->> 'collection' AS collection, source, options ->> 'key' AS key_column,
       options ->> 'points' AS points_column, options ->> 'weights' AS weights_column,
       ARRAY(SELECT jsonb_array_elements_text(options -> 'metadata')) AS metadata_columns
FROM slosh._triggers()
WHERE per_row AND NOT inherited;

-- The rows that a restricted role may see in the buckets that two settings name. A view reads our
-- table with its owner's rights, and calls a function with the reader's, so hidden keys reach the
-- user's table without passing through the reader's hands. It asks about every row of a bucket,
-- near or far, so that nothing a role can observe depends on where a hidden set lies in it.
CREATE OR REPLACE VIEW slosh._visible_bucket_rows WITH (security_barrier) AS
WITH asked AS MATERIALIZED (
    SELECT b.key, b.sketch, b.signature FROM slosh.buckets b
    WHERE b.index_id = (SELECT slosh._focused_index())
      AND b.code = ANY ((SELECT nullif(current_setting('slosh.focus_codes', true), '')::bigint[])::bigint[])
)
SELECT * FROM asked
WHERE (key IN (SELECT unnest(slosh._visible_keys(slosh._focused(), ARRAY(SELECT key FROM asked))))) IS TRUE;

COMMENT ON VIEW slosh.collection_info IS 'Each collection, with its size and its index.';
COMMENT ON VIEW slosh.set_info IS 'Each stored set, as it was given.';
COMMENT ON VIEW slosh.attachments IS 'Each collection that follows a table.';

-- Clients of revision 0001 look here to tell that the schema is too new for them. For a role named
-- slosh this schema is the default one, and its application's Alembic must find nothing here.
DO $$
BEGIN
    IF EXISTS (SELECT FROM pg_views WHERE schemaname = 'slosh' AND viewname = 'alembic_version') THEN
        DROP VIEW slosh.alembic_version;
    END IF;
    IF to_regrole('slosh') IS NULL AND to_regclass('slosh.alembic_version') IS NULL THEN
        CREATE VIEW slosh.alembic_version AS SELECT (slosh._schema_version()).revision AS version_num;
    END IF;
END $$;
