-- The public searches for a part. search.sql takes their steps.

-- The hits of slosh.containing, or if they are to be `scored`, those of slosh.maxsim.
CREATE OR REPLACE FUNCTION slosh._covers(
    collection slosh.collections, points float8[], weights float8[], scored boolean, k integer,
    filter jsonb, recall float8, among text[]
) RETURNS TABLE (key text, measure float8, metadata jsonb) LANGUAGE plpgsql STABLE SET search_path FROM CURRENT AS $$
DECLARE
    -- A part has no centre or size of its own, so "center" and "unit" apply to neither side.
    mode text := CASE WHEN scored THEN 'cosine'
        WHEN collection.normalize IN ('lonlat', 'cosine') THEN collection.normalize END;
    estimated boolean := collection.embedding ->> 'kind' = 'Coverage' AND collection.unit IS NOT NULL
        AND collection.normalize IS NOT DISTINCT FROM mode
        AND (mode = 'cosine' AND cardinality(among) <= {FEW_KEYS}) IS NOT TRUE;
    index slosh.indexes := slosh._part_index(collection, estimated);
    summary record := slosh._given_summary(NULL, NULL, NULL, NULL);
    as_measured slosh.collections := collection;
    part record;
    shares float8[];
    measured record;
    total float8;
BEGIN
    PERFORM slosh._check_search(k, recall), slosh._filter(filter);
    IF points IS NULL THEN
        RETURN;
    END IF;
    as_measured.normalize := mode;
    PERFORM slosh._check_set(as_measured, points, weights, 'the query');
    part := slosh._prepared(points, weights, mode);
    shares := slosh._shares(part.mass, array_length(part.points, 1));
    IF estimated THEN
        summary := slosh._part_summary(collection.id, index, part.points, shares);
    END IF;
    measured := slosh._measured_sets(
        collection, index, mode, part.points, shares, summary, NULL, filter, among, k,
        slosh._effort(index, recall), NULL);
    IF scored THEN
        total := (SELECT sum(w) FROM unnest(slosh._unpadded_weights(points, weights)) w);
    END IF;
    -- Between unit vectors, the squared distance is 2 less twice the cosine.
    RETURN QUERY
    SELECT hit.key, CASE WHEN scored THEN total * (1 - hit.distance ^ 2 / 2) ELSE hit.distance END, hit.metadata
    FROM unnest(slosh._part_hits(collection, measured.keys, measured.distances, k)) hit;
END $$;

CREATE OR REPLACE FUNCTION slosh.containing(
    collection text, points float8[], k integer DEFAULT 10, filter jsonb DEFAULT NULL,
    recall float8 DEFAULT 0.99, keys text[] DEFAULT NULL, weights float8[] DEFAULT NULL
) RETURNS TABLE (key text, distance float8, metadata jsonb) LANGUAGE plpgsql STABLE ROWS 10 AS $$
BEGIN
    RETURN QUERY SELECT * FROM slosh._covers(
        slosh._collection(collection), points, weights, false, k, filter, recall, keys);
END $$;

COMMENT ON FUNCTION slosh.containing(text, float8[], integer, jsonb, float8, text[], float8[]) IS
    'The k sets that best cover a part. The distance is the root of the weighted mean, over the '
    'part''s points, of the squared distance to the set''s nearest point. A recall of 1 is exact.';

CREATE OR REPLACE FUNCTION slosh.maxsim(
    collection text, points float8[], k integer DEFAULT 10, filter jsonb DEFAULT NULL,
    recall float8 DEFAULT 0.99, keys text[] DEFAULT NULL, weights float8[] DEFAULT NULL
) RETURNS TABLE (key text, score float8, metadata jsonb) LANGUAGE plpgsql STABLE ROWS 10 AS $$
BEGIN
    RETURN QUERY SELECT * FROM slosh._covers(
        slosh._collection(collection), points, weights, true, k, filter, recall, keys);
END $$;

COMMENT ON FUNCTION slosh.maxsim(text, float8[], integer, jsonb, float8, text[], float8[]) IS
    'The k sets with the highest MaxSim: the sum, over the query''s points, of the largest cosine '
    'with a point of the set, times the point''s weight. Rows of zeros are padding.';
