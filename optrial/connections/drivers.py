"""The package that each kind of connection needs, for the message when it is missing."""

from optrial.errors import InputError

_PACKAGES = {
    "postgresql": "psycopg[binary]",
    "psycopg": "psycopg[binary]",
    "psycopg2": "psycopg2-binary",
    "mysql": "mysqlclient",
    "mariadb": "mysqlclient",
    "mysqldb": "mysqlclient",
    "mysqlconnector": "mysql-connector-python",
    "mariadbconnector": "mariadb",
    "mssql": "pyodbc",
    "oracle": "oracledb",
    "duckdb": "duckdb-engine",
    "snowflake": "snowflake-sqlalchemy",
    "bigquery": "sqlalchemy-bigquery",
    "redshift": "sqlalchemy-redshift",
    "databricks": "databricks-sqlalchemy",
    **{name: name for name in ("pg8000", "pymysql", "pyodbc", "pymssql", "oracledb", "trino")},
    **dict.fromkeys(("s3", "s3a"), "s3fs"),
    **dict.fromkeys(("gs", "gcs"), "gcsfs"),
    **dict.fromkeys(("az", "abfs", "abfss"), "adlfs"),
    **dict.fromkeys(("sftp", "ssh"), "paramiko"),
    **dict.fromkeys(("http", "https"), "aiohttp"),
    "smb": "smbprotocol",
}
_EXTRAS = {"psycopg[binary]": "postgres", "s3fs": "s3"}


def missing_driver(connection: str, scheme: str, variable: str) -> InputError:
    """Name the command that installs the driver for a URL's scheme, such as `mysql+pymysql`."""
    package = _PACKAGES.get(scheme.rpartition("+")[2])
    if package is None:
        return InputError(
            f"No installed driver knows the kind of URL in {variable}. Check its start, as in"
            " postgresql, sqlite or s3; or install the SQLAlchemy or fsspec package for it."
        )
    extra = f" It is optrial's extra `{_EXTRAS[package]}`." if package in _EXTRAS else ""
    return InputError(f'For {connection}, install its driver: pip install "{package}".{extra}')
