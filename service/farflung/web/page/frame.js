// From a point's place to pixels: a map of the world or of a region, or a plane.

const RADIANS = Math.PI / 180;
const MARGIN = 20;

/** The Equal Earth projection of Šavrič, Patterson and Jenny. */
function equalEarth(longitude, latitude) {
  const [a1, a2, a3, a4] = [1.340264, -0.081106, 0.000893, 0.003796];
  const angle = Math.asin((Math.sqrt(3) / 2) * Math.sin(latitude * RADIANS));
  const slope = a1 + 3 * a2 * angle ** 2 + 7 * a3 * angle ** 6 + 9 * a4 * angle ** 8;
  return [
    (2 * longitude * RADIANS * Math.cos(angle)) / (Math.sqrt(3) * slope),
    angle * (a1 + a2 * angle ** 2 + a3 * angle ** 6 + a4 * angle ** 8),
  ];
}

const wrapped = (longitude) => (Math.abs(longitude) <= 180 ? longitude : longitude - 360 * Math.round(longitude / 360));

function extent(values) {
  const [low, high] = [Math.min(...values), Math.max(...values)];
  return { middle: (low + high) / 2, span: high - low };
}

/** Fits these places into the box, on one scale, as if they spanned at least `least`. */
function fitting(places, width, height, least, margin = MARGIN) {
  const [across, up] = [extent(places.map(([x]) => x)), extent(places.map(([, y]) => y))];
  const scale = Math.min(
    (width - 2 * margin) / Math.max(across.span, least),
    (height - 2 * margin) / Math.max(up.span, least),
  );
  return ([x, y]) => [width / 2 + (x - across.middle) * scale, height / 2 - (y - up.middle) * scale];
}

export function planeFrame(places, width, height) {
  return { toPixels: fitting(places, width, height, 1e-3) };
}

/** The whole world, unless all the places lie in one region. */
export function mapFrame(places, width, height) {
  const total = (part) => places.reduce((sum, [longitude]) => sum + part(longitude * RADIANS), 0);
  const meridian = Math.atan2(total(Math.sin), total(Math.cos)) / RADIANS;
  const [across, up] = [extent(places.map(([x]) => wrapped(x - meridian))), extent(places.map(([, y]) => y))];
  if (places.length > 1 && across.span < 220 && up.span < 115) {
    // Equirectangular, true to scale at the region's middle.
    const squeeze = Math.max(0.1, Math.cos(up.middle * RADIANS));
    const flat = ([x, y]) => [wrapped(x - meridian) * squeeze, y];
    const fit = fitting(places.map(flat), width, height, 1e-3);
    return { toPixels: (place) => fit(flat(place)) };
  }
  const flat = ([x, y]) => equalEarth(wrapped(x), y);
  const fit = fitting([[-180, 0], [180, 0], [0, -90], [0, 90]].map(flat), width, height, 0, MARGIN / 3);
  return { isWorld: true, toPixels: (place) => fit(flat(place)) };
}
