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
