-- An index of the family Signatures: building it and reading it. See slosh_db/hashing/signatures.py.

-- The radii of each landmark: all the inner ones, and then all the outer ones.
CREATE OR REPLACE FUNCTION slosh._train_signatures(sample vector[])
RETURNS vector[] LANGUAGE plpgsql IMMUTABLE SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    medians real[] := ARRAY(
        SELECT (SELECT percentile_disc(0.5) WITHIN GROUP (ORDER BY x) FROM unnest(numbers::real[]) x)
        FROM unnest(slosh._transposed(sample)) numbers);
BEGIN
    RETURN ARRAY(SELECT ARRAY(SELECT share * unnest(medians))::vector FROM unnest(ARRAY[{SIGNATURE_RADII}]) share);
END $$;

CREATE OR REPLACE FUNCTION slosh._write_signatures(
    built integer, keys text[], embeddings vector[], radii vector[], writer bigint
) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    -- Python writes whole bytes.
    padding varbit := repeat('0', -2 * vector_dims(radii[1]) & 7);
    signatures varbit[] := ARRAY(
        SELECT binary_quantize(radii[1] - embedding) || binary_quantize(radii[2] - embedding) || padding
        FROM unnest(embeddings) embedding);
BEGIN
    INSERT INTO slosh.buckets (key, index_id, code, written, signature)
    SELECT unnest(keys), built, 0, writer, unnest(signatures);
END $$;

-- The `size` sets whose signatures have the most bits at the part's landmarks, the best first.
CREATE OR REPLACE FUNCTION slosh._keys_by_signature(index slosh.indexes, summary record, size bigint)
RETURNS text[] LANGUAGE plpgsql STABLE AS $$
DECLARE
    live integer := index.id;
    landmarks integer := vector_dims(summary.embedding);
    heaviest float8 := slosh._magnitude(summary.shares);
    -- A landmark's weight is from 0 to 7. Each mask has one binary digit of those weights.
    zeros varbit := repeat('0', (index.settings -> 'bits')::integer);
    ones varbit := zeros;
    twos varbit := zeros;
    fours varbit := zeros;
    weight integer;
    place integer;
BEGIN
    FOR i IN 1..cardinality(summary.codes) LOOP
        weight := greatest(1, round(7 * summary.shares[i] / heaviest));
        FOREACH place IN ARRAY ARRAY[summary.codes[i], summary.codes[i] + landmarks] LOOP
            ones := set_bit(ones, place, weight & 1);
            twos := set_bit(twos, place, weight >> 1 & 1);
            fours := set_bit(fours, place, weight >> 2);
        END LOOP;
    END LOOP;
    -- The bits that two strings share follow from Hamming distances, which pgvector counts quickly.
    RETURN ARRAY(
        SELECT b.key FROM slosh.buckets b WHERE b.index_id = live AND b.code = 0
        ORDER BY (b.signature <~> ones) + 2 * (b.signature <~> twos) + 4 * (b.signature <~> fours)
            - 7 * (b.signature <~> zeros)
        LIMIT size);
END $$;
