-- name: bucket_balance
SELECT count(*), coalesce(max(size), 0),
       coalesce(percentile_disc(0.5) WITHIN GROUP (ORDER BY size), 0)
FROM (SELECT count(*) AS size FROM slosh.buckets WHERE index_id = %(index)s GROUP BY code) sizes;

-- name: sizes
SELECT (SELECT coalesce(sum(coalesce(pg_column_size(points), pg_column_size(points32), pg_column_size(points16))
                            + coalesce(pg_column_size(weights), 0) + pg_column_size(metadata)), 0)::bigint
        FROM slosh.sets WHERE collection_id = %(collection)s),
       (SELECT coalesce(sum(pg_column_size(embedding) + pg_column_size(metadata)), 0)::bigint
        FROM slosh.vectors WHERE collection_id = %(collection)s),
       (SELECT coalesce(sum(pg_column_size(b.*)), 0)::bigint
        FROM slosh.buckets b WHERE index_id = %(index)s);

-- name: bucket_rows_by_key
SELECT key, code, {vector}.vector_send(sketch), varbit_send(signature)
FROM slosh.buckets WHERE key = ANY (%(keys)s::text[]) AND index_id + 0 = %(index)s;

-- name: strays
-- Keys that have a vector or a bucket row, but no set.
SELECT key FROM slosh.vectors WHERE collection_id = %(collection)s AND generation = %(generation)s
UNION SELECT key FROM slosh.buckets WHERE index_id = %(index)s
EXCEPT SELECT key FROM slosh.sets WHERE collection_id = %(collection)s;

-- name: table_faults
SELECT * FROM slosh._table_faults(%(name)s);

-- name: lacks_vectors
SELECT EXISTS (SELECT FROM slosh.sets WHERE collection_id = %(collection)s)
   AND NOT EXISTS (SELECT FROM slosh.vectors WHERE collection_id = %(collection)s);

-- name: attachment_problem
SELECT slosh._attachment_problem(source, options) FROM slosh._attachment(%(name)s)
WHERE source IS NOT NULL;

-- name: unindexed_keys
SELECT slosh._unindexed_keys(slosh._collection(%(name)s), %(keys)s::text[], %(metadata)s::jsonb[]);
