-- Plain names for what an index of the family Postings stores.

UPDATE slosh.indexes SET settings = replace(settings::text, '"even":', '"concentrated":')::jsonb
WHERE family = 'Postings';
UPDATE slosh.index_vectors SET matrix = 'outside_means' WHERE matrix = 'beyond';
