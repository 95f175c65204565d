import { execFileSync } from 'node:child_process'
import { readFileSync } from 'node:fs'
import { Folder } from './millrace.js'

/** A new authority, and one certificate from it that serves for localhost and as a client's. `both` holds its key too. */
export function makeCertificates(folder = new Folder()) {
  const openssl = line => execFileSync('openssl', line.split(' '), { cwd: folder.root, stdio: 'ignore' })
  const common = 'req -x509 -newkey rsa:2048 -nodes -days 2'
  openssl(`${common} -subj /CN=authority -keyout ca.key -out ca.pem`)
  openssl(
    `${common} -subj /CN=tester -CA ca.pem -CAkey ca.key -addext subjectAltName=DNS:localhost,IP:127.0.0.1 -addext basicConstraints=CA:FALSE -keyout key.pem -out cert.pem`,
  )
  const [ca, key, cert, both] = ['ca', 'key', 'cert', 'both'].map(name => folder.path(`${name}.pem`))
  folder.write({ 'both.pem': Buffer.concat([readFileSync(key), readFileSync(cert)]) })
  return { ca, key, cert, both }
}
