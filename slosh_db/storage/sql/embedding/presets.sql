-- The settings and the first arrays of the embeddings that slosh.create_collection makes.
-- See slosh_db/embedding/presets.py, and each embedding's _check_options and _draw.

CREATE OR REPLACE FUNCTION slosh._default_settings(
    kind text, dim integer, inner_settings jsonb DEFAULT NULL
) RETURNS jsonb LANGUAGE plpgsql STABLE AS $$
DECLARE
    slices integer := CASE dim WHEN 1 THEN 1 WHEN 2 THEN 8 WHEN 3 THEN 30
        ELSE least(dim * ceil(48.0 / dim), 1024) END;
    cells integer := CASE dim WHEN 1 THEN 128 WHEN 2 THEN 32 WHEN 3 THEN 16
        ELSE greatest(8, 960 / slices) END;
    length numeric := slices * cells;
    centroids integer := least(greatest({PAGE_NUMBERS} / dim, 4), 64);
BEGIN
    RETURN jsonb_build_object('kind', kind, 'dim', dim, 'compress', false, 'seed', 0) || CASE kind
        WHEN 'SlicedWasserstein' THEN jsonb_build_object(
            'slices', slices, 'quantiles', cells, 'directions', 'even', 'interpolate', false,
            'reference', NULL, 'slicer', 'linear', 'radius', 1.0,
            'compress', CASE WHEN length > {PAGE_NUMBERS}
                THEN to_jsonb(ceil(length / ceil(length / {PAGE_NUMBERS}))) ELSE 'false' END)
        WHEN 'LocalGeometry' THEN jsonb_build_object(
            'radius', 0.17, 'regions', CASE dim WHEN 2 THEN 6 ELSE 4 END)
        WHEN 'Pose' THEN jsonb_build_object('inner', inner_settings, 'keep_size', false)
        WHEN 'Whitening' THEN jsonb_build_object('inner', inner_settings, 'axes', 128)
        WHEN 'VLAD' THEN jsonb_build_object(
            'centroids', centroids, 'axes', least(greatest({PAGE_NUMBERS} / centroids, 2), dim),
            'softness', 0.15)
        WHEN 'Coverage' THEN jsonb_build_object('landmarks', least(256 * dim, {PAGE_NUMBERS}, 2000000 / dim))
        WHEN 'ResampledPath' THEN jsonb_build_object(
            'points', least(greatest({PAGE_NUMBERS} / dim, 3), 32), 'ends', 8.0)
    END;
END $$;

-- The embedding that a preset stands for, or with NULL the default one.
CREATE OR REPLACE FUNCTION slosh._preset_embedding(preset text, dim integer, mode text)
RETURNS jsonb LANGUAGE plpgsql STABLE AS $$
DECLARE
    embedded integer := CASE mode WHEN 'lonlat' THEN 3 ELSE dim END;
    geometry jsonb := slosh._default_settings('LocalGeometry', embedded);
BEGIN
    IF preset IN ('shapes', 'rotated-shapes') AND dim NOT IN (2, 3) THEN
        PERFORM slosh._refuse(
            'the preset %s is for 2-D and 3-D points, not dim=%s',
            slosh._quoted(preset), dim::text);
    ELSIF preset = 'features' AND mode = 'lonlat' OR preset = 'tokens' AND mode <> 'cosine' THEN
        PERFORM slosh._refuse(
            'the preset %s does not suit normalize="%s"', slosh._quoted(preset), mode);
    ELSIF mode = 'lonlat' AND dim <> 2 THEN
        PERFORM slosh._refuse('normalize="lonlat" needs dim=2, not %s', dim::text);
    END IF;
    RETURN CASE preset
        WHEN 'shapes' THEN slosh._default_settings('Whitening', embedded, geometry)
        WHEN 'rotated-shapes' THEN slosh._default_settings(
            'Whitening', embedded, slosh._default_settings('Pose', embedded, geometry))
        WHEN 'features' THEN slosh._default_settings('VLAD', embedded)
        WHEN 'parts' THEN slosh._default_settings('Coverage', embedded)
        WHEN 'tokens' THEN slosh._default_settings('Coverage', embedded)
        WHEN 'tracks' THEN slosh._default_settings('ResampledPath', embedded)
        ELSE slosh._default_settings('SlicedWasserstein', embedded) END;
END $$;

-- `count` numbers from -extent to extent.
CREATE OR REPLACE FUNCTION slosh._spaced(count integer, extent float8)
RETURNS float8[] LANGUAGE sql IMMUTABLE AS $$
    SELECT ARRAY(
        SELECT extent * (2 * i::float8 / (count - 1) - 1) FROM generate_series(0, count - 1) i)
$$;

-- For each center, a Gaussian without its far tails at each place, times the step to a power.
CREATE OR REPLACE FUNCTION slosh._bells(
    centers float8[], places float8[], width float8, power integer
) RETURNS float8[] LANGUAGE sql IMMUTABLE AS $$
    SELECT ARRAY(
        SELECT ARRAY(
            SELECT CASE WHEN abs(step) < 5 THEN exp(-(step ^ 2) / 2) * step ^ power ELSE 0 END
            FROM (SELECT (unnest(places) - center) / width) AS t (step))
        FROM unnest(centers) center)
$$;

CREATE OR REPLACE FUNCTION slosh._geometry_arrays(dim integer, radius float8, count integer)
RETURNS TABLE (name text, numbers float8[]) LANGUAGE plpgsql IMMUTABLE AS $$
DECLARE
    lattice float8[] := CASE dim WHEN 2 THEN slosh._spaced(33, 2) ELSE slosh._spaced(25, 1.8) END;
    probes float8[] := CASE dim WHEN 2 THEN slosh._spaced(16, 1.7) ELSE slosh._spaced(10, 1.5) END;
    regions float8[] := slosh._spaced(count, CASE dim WHEN 2 THEN 1.3 ELSE 1.15 END);
BEGIN
    RETURN QUERY VALUES
        ('lattice', lattice),
        ('filters', ARRAY(SELECT slosh._bells(probes, lattice, radius, generate_series(0, 2)))),
        ('windows', slosh._bells(regions, probes, 0.6 * (regions[2] - regions[1]), 0));
END $$;

-- Until it learns, VLAD groups the points by their direction from the origin.
CREATE OR REPLACE FUNCTION slosh._vlad_arrays(dim integer, centroids integer, axes integer)
RETURNS TABLE (name text, numbers float8[]) LANGUAGE plpgsql IMMUTABLE AS $$
DECLARE
    normals float8[] := slosh._random_directions(centroids, dim, 0);
BEGIN
    IF dim > 3 THEN -- many descriptors are all positive, and would crowd into one group
        normals := ARRAY(
            SELECT ARRAY(SELECT x - avg(x) OVER () FROM unnest(normals[k:k]) x)
            FROM generate_series(1, centroids) k);
    END IF;
    RETURN QUERY VALUES
        ('mean', array_fill(0::float8, ARRAY[dim])),
        ('midpoints', array_fill(0::float8, ARRAY[centroids, dim])),
        ('normals', normals);
    IF axes < dim THEN
        RETURN QUERY SELECT 'axes', slosh._even_directions(axes, dim);
    END IF;
END $$;

-- The arrays that define an embedding before it has seen any data.
CREATE OR REPLACE FUNCTION slosh._drawn_arrays(settings jsonb)
RETURNS TABLE (name text, numbers float8[]) LANGUAGE plpgsql STABLE AS $$
DECLARE
    dim integer := settings -> 'dim';
    length integer := (settings -> 'slices')::integer * (settings -> 'quantiles')::integer;
    size integer := settings -> 'points';
    ends float8 := settings -> 'ends';
BEGIN
    CASE settings ->> 'kind'
    WHEN 'SlicedWasserstein' THEN
        RETURN QUERY
        SELECT 'directions', slosh._even_directions((settings -> 'slices')::integer, dim);
        IF settings -> 'compress' <> 'false' THEN
            -- Dealing a permutation out in turn keeps the bins equal, to within one number.
            RETURN QUERY VALUES
                ('bins', ARRAY(
                    SELECT (i % (settings -> 'compress')::integer)::float8
                    FROM generate_series(0, length - 1) i ORDER BY slosh._noise(0, i))),
                ('signs', ARRAY(SELECT sign(slosh._noise(1, generate_series(1, length)))));
        END IF;
    WHEN 'LocalGeometry' THEN
        RETURN QUERY SELECT * FROM slosh._geometry_arrays(
            dim, (settings -> 'radius')::float8, (settings -> 'regions')::integer);
    WHEN 'Pose' THEN
        RETURN QUERY
        SELECT t.name,
               t.half || slosh._reshaped(ARRAY(SELECT -unnest(t.half)), array_length(t.half, 2))
        FROM (VALUES
            ('ring', slosh._even_directions(16, 2)), ('sphere', slosh._even_directions(64, 3))
        ) AS t (name, half);
    WHEN 'VLAD' THEN
        RETURN QUERY SELECT * FROM slosh._vlad_arrays(
            dim, (settings -> 'centroids')::integer, (settings -> 'axes')::integer);
    WHEN 'Coverage' THEN
        RETURN QUERY SELECT * FROM slosh._coverage_arrays(dim);
    WHEN 'ResampledPath' THEN
        RETURN QUERY SELECT 'scales', ARRAY(
            SELECT sqrt(CASE WHEN i IN (1, size) THEN ends ELSE 1 END / (size - 2 + 2 * ends))
            FROM generate_series(1, size) i);
    ELSE
        NULL;
    END CASE;
    IF settings ? 'inner' THEN
        RETURN QUERY SELECT 'inner.' || a.name, a.numbers
        FROM slosh._drawn_arrays(settings -> 'inner') a;
    END IF;
END $$;
