-- Views for people.

CREATE OR REPLACE VIEW slosh.collection_info WITH (security_invoker) AS
SELECT c.name, c.dim, coalesce(counted.sets, 0) AS sets, c.normalize,
       c.embedding ->> 'kind' AS embedding, c.hashing ->> 'kind' AS hashing,
       i.size AS indexed_sets, i.built_at AS indexed_at, c.created_at
FROM slosh.collections c
LEFT JOIN slosh.indexes i ON i.id = c.index_id
LEFT JOIN (
    SELECT collection_id, count(*) AS sets FROM slosh.vectors GROUP BY collection_id
) counted ON counted.collection_id = c.id;

CREATE OR REPLACE VIEW slosh.set_info WITH (security_invoker) AS
SELECT c.name AS collection, s.key, array_length(s.points, 1) AS size, s.metadata, s.points,
       s.weights
FROM slosh.sets s JOIN slosh.collections c ON c.id = s.collection_id;

CREATE OR REPLACE VIEW slosh.attachments AS
SELECT link ->> 'collection' AS collection, source, link ->> 'key' AS key_column,
       link ->> 'points' AS points_column, link ->> 'weights' AS weights_column,
       ARRAY(SELECT jsonb_array_elements_text(link -> 'metadata')) AS metadata_columns
FROM slosh._links
WHERE per_row AND NOT inherited;
