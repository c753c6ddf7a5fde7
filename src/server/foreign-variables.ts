/** Variables that start with `RANGECAST_` and are not meant for `rangecast serve`. */

/** Those of other commands, and those that images and scripts set to describe an installation. */
const OTHER_PROGRAMS =
  /^RANGECAST_(URL|TOKEN|REQUIRE_PROGRAMS|JWT_PRIVATE_KEY|WEBHOOK_SECRET|NATS(_.*)?|VERSION|HOME|IMAGE|TAG)$/;

/** What Kubernetes sets for each Service, and Docker for each link, after its name in capitals. */
const SERVICE_SUFFIX = /_(SERVICE_HOST|SERVICE_PORT(_.+)?|PORT_\d+_(TCP|UDP|SCTP)(_.+)?|ENV_.+)$/;

/** `isSetting` says that a setting has this very name, so that only the value can tell. */
export function isForeignVariable(name: string, value: string, isSetting: boolean): boolean {
  if (name.endsWith('_PORT') && /^(tcp|udp|sctp):\/\//.test(value)) return true;
  // A link called `rangecast-mesh` sets RANGECAST_MESH_NAME=/CONTAINER/rangecast-mesh.
  const alias = /^\/[^/]+\/([^/]+)$/.exec(value)?.[1];
  if (alias !== undefined && name === `${alias.replaceAll('-', '_').toUpperCase()}_NAME`) return true;
  return !isSetting && (OTHER_PROGRAMS.test(name) || SERVICE_SUFFIX.test(name));
}
