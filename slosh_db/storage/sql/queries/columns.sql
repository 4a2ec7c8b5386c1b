-- What the columns of a collection's files mean.

-- name: columns
SELECT columns::text FROM slosh.collections WHERE id = %(collection)s;

-- name: remember_columns
-- A row that is locked is left for a later load, so that no load waits for a rebuild.
UPDATE slosh.collections SET columns = %(columns)s::text::jsonb
WHERE id = (SELECT id FROM slosh.collections WHERE id = %(collection)s AND columns IS NULL
            FOR NO KEY UPDATE SKIP LOCKED)
  AND columns IS NULL;

-- name: may_remember_columns
SELECT has_column_privilege('slosh.collections', 'columns', 'UPDATE');

-- name: metadata_type
SELECT min(kind)
FROM (SELECT jsonb_typeof(metadata -> %(field)s::text) AS kind FROM slosh.vectors
      WHERE collection_id = %(collection)s AND metadata -> %(field)s::text <> 'null'
      LIMIT 1000) AS sample
HAVING min(kind) = max(kind);
