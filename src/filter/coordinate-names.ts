/** The names under which events commonly hold a position. */

export const LONGITUDE = /(^|[._])(lon|lng|long|longitude)$|(^|\.)coordinates\.0$/i;
export const LATITUDE = /(^|[._])(lat|latitude)$|(^|\.)coordinates\.1$/i;
