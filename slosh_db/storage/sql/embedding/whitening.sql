-- Whitening. See slosh_db/embedding/learned/whitening.py.

-- Until it has learned its `axes`, it gives the inner vector as it is.
CREATE OR REPLACE FUNCTION slosh._whitened(
    inner_vector float8[], mean float8[], spread float8, axes vector[]
) RETURNS float8[] LANGUAGE plpgsql IMMUTABLE SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    centered float8[];
    unit float8;
    white vector;
BEGIN
    IF axes IS NULL THEN
        RETURN inner_vector;
    END IF;
    centered := slosh._difference(inner_vector, mean);
    -- A larger unit than `spread` keeps a far set within float32.
    unit := greatest(spread, slosh._magnitude(centered));
    white := slosh._times(
        axes, ARRAY(SELECT slosh._scaled(x, unit) FROM (SELECT unnest(centered)) AS t (x))::vector);
    unit := sqrt(vector_norm(white) ^ 2 + 1e-6 * greatest(slosh._scaled(spread, unit), 1e-100) ^ 2);
    RETURN ARRAY(SELECT unnest(white::real[]) / unit);
END $$;
