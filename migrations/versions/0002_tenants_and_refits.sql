-- Versions and generations for refits, the origin of attached sets, and the field's own words.

DROP TABLE slosh.alembic_version;

ALTER TABLE slosh.collections
    ADD generation integer NOT NULL DEFAULT 0,
    ADD version bigint NOT NULL DEFAULT extract(epoch FROM statement_timestamp()) * 1000000,
    ADD preset text, ADD fitted_on bigint, ADD columns jsonb;

ALTER TABLE slosh.collection_arrays ADD rows vector[];
ALTER TABLE slosh.collection_arrays ALTER rows SET STORAGE EXTERNAL;

ALTER TABLE slosh.sets ADD attachment bigint, ADD points32 real[], ALTER points DROP NOT NULL;
ALTER TABLE slosh.sets ALTER attachment SET STATISTICS 0, ALTER points32 SET STATISTICS 0,
    ALTER points32 SET STORAGE EXTERNAL;

ALTER TABLE slosh.vectors ADD generation integer NOT NULL DEFAULT 0;
ALTER TABLE slosh.vectors DROP CONSTRAINT vectors_pkey;
ALTER TABLE slosh.vectors ADD CONSTRAINT vectors_pkey PRIMARY KEY (collection_id, key, generation);
ALTER TABLE slosh.vectors ALTER generation SET STATISTICS 10, ALTER generation SET (n_distinct = 1);

CREATE DOMAIN slosh._float8_array AS float8[];
CREATE DOMAIN slosh._float4_array AS real[];
CREATE DOMAIN slosh.collection_name AS text;

ALTER TABLE slosh.indexes RENAME efforts TO calibration;
-- From PostgreSQL 18 on, this constraint is named after its column.
ALTER TABLE slosh.indexes ALTER calibration DROP NOT NULL;
ALTER TABLE slosh.indexes ALTER calibration SET NOT NULL;
ALTER TABLE slosh.indexes SET (toast_tuple_target = 8160), ALTER calibration SET STORAGE MAIN;
UPDATE slosh.indexes SET
    calibration = replace(replace(replace(replace(calibration::text,
        '"reach":', '"probe_ratio":'), '"alarm":', '"second_pass_ratio":'),
        '"thinning":', '"sketch_ratio":'), '"typical":', '"median_radius":')::jsonb,
    settings = replace(settings::text, '"narrow":', '"float32":')::jsonb;
