-- An index of the family Postings: building it and reading it. See slosh_db/hashing/postings.py.

CREATE OR REPLACE FUNCTION slosh._train_postings(
    sample vector[], OUT radii vector, OUT shares vector, OUT outside_means vector, OUT concentrated boolean
) LANGUAGE plpgsql IMMUTABLE SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    size integer := cardinality(sample);
    columns vector[] := ARRAY(
        SELECT ARRAY(SELECT unnest(numbers::real[]) ORDER BY 1)::vector
        FROM unnest(slosh._transposed(sample)) numbers);
    concentration float8 := (
        SELECT percentile_cont(0.5) WITHIN GROUP (
            ORDER BY sorted[size / 4 + 1] / (sorted[3 * size / 4 + 1] + 1e-4))
        FROM (SELECT unnest(columns)::real[] OFFSET 0) AS landmarks (sorted));
BEGIN
    concentrated := concentration > {CONCENTRATION};
    SELECT array_agg(CASE WHEN share > {CROWDED_POSTING} THEN -1 ELSE radius END),
           array_agg(share), array_agg(mean)
    INTO radii, shares, outside_means
    FROM (SELECT unnest(columns)::real[] OFFSET 0) AS landmarks (sorted),
    LATERAL (
        SELECT (1e-4 + greatest(near, CASE WHEN concentrated
            THEN sorted[9 * size / 10 + 1] * least(concentration ^ 4, 0.72)
            ELSE least(1.5 * near, sorted[size / 4 + 1]) END))::real
        FROM (SELECT sorted[least({POSTING_MEMBERS}, size / 4 + 1)]) AS ranked (near) OFFSET 0
    ) AS nearest (radius),
    LATERAL (
        SELECT 1 - count(*)::float8 / size, coalesce(avg(x), 0)
        FROM (SELECT unnest(sorted)) AS t (x) WHERE x > radius
    ) AS outside (share, mean);
END $$;

-- Writes the bucket rows in code order, so that a bucket's rows share pages.
CREATE OR REPLACE FUNCTION slosh._write_postings(
    index_id integer, keys text[], embeddings vector[], radii vector, writer bigint
) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    limits real[] := radii;
BEGIN
    INSERT INTO slosh.buckets (key, index_id, code, written, sketch)
    SELECT sets.key, _write_postings.index_id, near.code, writer, ARRAY[near.distance]::vector
    FROM unnest(keys, embeddings) AS sets (key, embedding),
    LATERAL (
        SELECT * FROM (
            SELECT generate_series(0, cardinality(limits) - 1), unnest(sets.embedding::real[])
        ) AS t (code, distance)
        WHERE t.distance <= limits[t.code + 1]
    ) near
    ORDER BY near.code;
END $$;

-- At most `size` keys from the buckets near a part, the most promising first. A set scores for each
-- bucket that it is in, by how much nearer to the landmark it comes than the sets outside.
-- NULL if most of the part lies outside the buckets. The order is `unreliable` if some were too full to
-- read, or if distances are not `concentrated`. search/cache/postings.py scores alike.
CREATE OR REPLACE FUNCTION slosh._voted_keys(
    index_id integer, concentrated boolean, summary record, size integer, OUT keys text[], OUT unreliable boolean
) LANGUAGE plpgsql STABLE AS $$
#variable_conflict use_variable
DECLARE
    radii real[] := slosh._index_row(index_id, 'radii');
    fullness real[] := slosh._index_row(index_id, 'shares');
    outside_means real[] := slosh._index_row(index_id, 'outside_means');
    own real[] := summary.embedding;
    weights float8[] := array_fill(0.1 / cardinality(summary.codes), ARRAY[cardinality(own)]);
    tops float8[] := weights;
    caps float8[] := weights;
    probed bigint[];
    place integer;
    fullest real;
    inside float8;
BEGIN
    SELECT sum(share), greatest(0.25, min(fullness[code + 1])) INTO inside, fullest
    FROM unnest(summary.codes, summary.shares) AS t (code, share)
    WHERE own[code + 1] <= radii[code + 1];
    IF (inside >= 1 / 3.0) IS NOT TRUE THEN
        RETURN;
    END IF;
    FOR i IN 1..cardinality(summary.codes) LOOP
        weights[summary.codes[i] + 1] := summary.shares[i];
    END LOOP;
    -- The buckets of common points cost more to read than they help. A few nearby ones break ties.
    probed := ARRAY(
        SELECT code FROM unnest(summary.codes) code WHERE fullness[code + 1] <= fullest
        UNION (
            SELECT i - 1 FROM (SELECT generate_subscripts(own, 1)) AS t (i)
            WHERE fullness[i] <= {SPARSE_POSTING} AND i - 1 <> ALL (summary.codes)
            ORDER BY own[i] - radii[i] LIMIT {NEARBY_POSTINGS}));
    unreliable := NOT (concentrated AND summary.codes::bigint[] <@ probed);
    FOREACH place IN ARRAY ARRAY(SELECT unnest(probed) + 1) LOOP
        IF NOT concentrated THEN -- the sets that matter lie just outside the bucket
            outside_means[place] := 1.5 * abs(radii[place]);
            weights[place] := weights[place] / outside_means[place] ^ 2;
        END IF;
        tops[place] := weights[place] * outside_means[place] ^ 2;
        caps[place] := greatest(0, tops[place] - weights[place] * own[place] ^ 2);
    END LOOP;
    keys := ARRAY(
        SELECT b.key FROM slosh.buckets b WHERE b.index_id = index_id AND b.code = ANY (probed)
        GROUP BY b.key
        ORDER BY sum(least(
            caps[b.code + 1],
            tops[b.code + 1] - weights[b.code + 1] * inner_product(b.sketch, b.sketch)
        )) DESC, hashtext(b.key)
        LIMIT size);
END $$;
